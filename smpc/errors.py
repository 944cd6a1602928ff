"""What can go wrong in a protocol. No message ever holds a value."""


class MalformedError(ValueError):
    """Bytes or shares from elsewhere are not what the protocol allows: the sender is at fault."""


class CorruptionError(Exception):
    """Data has changed by accident, as it does in a faulty memory module.

    The message has `{0}`, `{1}` and so on for the `suspects`, which are numbers on the channel with
    the likeliest first. If there are none, any party that computes may be the cause.
    """

    def __init__(self, message: str, *suspects: int) -> None:
        super().__init__(message)
        self.suspects = suspects


class ImplausibleInputError(Exception):
    """A site gave numbers that its rows cannot add up to. `site` is its place among the sites."""

    def __init__(self, site: int) -> None:
        super().__init__("a site's sums are larger than its rows allow")
        self.site = site


class UndeclaredOpeningError(Exception):
    """A protocol tried to open a result that its run has not declared. The code is at fault."""
