"""Every error that fedspn raises on purpose. Services raise the same ones across the wire."""


class FedSpnError(Exception):
    """The message names the cause. `party` is the site that is to blame, if there is one.

    If data was damaged by accident, as in a faulty memory module, `suspects` has the sites that may
    be the cause.
    """

    def __init__(
        self, message: str, *, party: str | None = None, suspects: tuple[str, ...] = ()
    ) -> None:
        super().__init__(message)
        self.party, self.suspects = party, suspects


class InputError(FedSpnError, ValueError):
    """The caller's file, rows or arguments are at fault."""


class NotFoundError(InputError):
    """No such model, version, job or data set."""


class RefusedError(FedSpnError):
    """A service does not trust the caller, or its policy forbids the request."""


class BudgetError(RefusedError):
    """A row budget or a rate limit is used up. The message says when it renews."""


class UnavailableError(FedSpnError):
    """A service is down, silent or cut off. Trying again later may work."""


class OverloadedError(UnavailableError):
    """A service is already doing as much as it allows."""


class DeadlineError(FedSpnError, TimeoutError):
    """The caller's time ran out."""


class JobError(FedSpnError):
    """A job failed or was cancelled."""


class FedSpnWarning(UserWarning):
    """Input was read, but perhaps not as its author meant."""
