"""The SDK's calls as coroutines. Each runs in a thread, and cancelling it cancels its requests."""

from __future__ import annotations

import asyncio
import functools
import inspect
import os
import threading
from collections.abc import AsyncIterator, Callable, Coroutine, Generator
from concurrent.futures import Future
from contextlib import suppress
from operator import attrgetter
from typing import TYPE_CHECKING, Any, Concatenate, ParamSpec, Self, TypeVar

from fedspn._sdk.call_context import CallContext
from fedspn._sdk.client import Client
from fedspn._sdk.model import Model
from fedspn.base.job_record import Traffic
from fedspn.base.results import ModelInfo

P = ParamSpec("P")
T = TypeVar("T")
C = TypeVar("C", bound=type)


async def _in_thread(work: Callable[[], T]) -> T:
    """In a thread of its own, so that long waits do not use up the loop's executor."""
    context, outcome = CallContext(), Future[T]()
    outcome.set_running_or_notify_cancel()

    def run() -> None:
        try:
            with context.entered():
                outcome.set_result(work())
        except BaseException as error:
            outcome.set_exception(error)

    threading.Thread(target=run, name="fedspn", daemon=True).start()
    try:
        return await asyncio.wrap_future(outcome)
    finally:
        context.cancel()


def _awaitable(
    method: Callable[Concatenate[Any, P], T],
) -> Callable[Concatenate[Any, P], Coroutine[Any, Any, T]]:
    @functools.wraps(method)
    async def call(self: Any, /, *args: P.args, **kwargs: P.kwargs) -> T:
        return await _in_thread(lambda: method(self._blocking, *args, **kwargs))

    return call


def _iterable(
    method: Callable[Concatenate[Any, P], Generator[T, None, None]],
) -> Callable[Concatenate[Any, P], AsyncIterator[T]]:
    @functools.wraps(method)
    async def call(self: Any, /, *args: P.args, **kwargs: P.kwargs) -> AsyncIterator[T]:
        items = method(self._blocking, *args, **kwargs)
        try:
            while (item := await _in_thread(lambda: next(items, None))) is not None:
                yield item
        finally:
            with suppress(ValueError):  # a cancelled step is still unwinding, and closes it
                items.close()

    return call


def _mirroring(blocking: type) -> Callable[[C], C]:
    """Give a class each public method and property of `blocking` that it does not define itself.

    Methods become coroutines, and generators become asynchronous ones. They keep their signatures
    and docstrings. Type checkers cannot see this, so each class also lists its methods for them.
    """

    def decorate(mirror: C) -> C:
        for name, member in inspect.getmembers(blocking):
            if name.startswith("_") or name in vars(mirror):
                continue
            if isinstance(member, property):
                setattr(mirror, name, property(attrgetter(f"_blocking.{name}"), doc=member.__doc__))
            elif inspect.isgeneratorfunction(member):
                setattr(mirror, name, _iterable(member))
            elif inspect.isfunction(member):
                setattr(mirror, name, _awaitable(member))
        return mirror

    return decorate


@_mirroring(Model)
class AsyncModel:
    """`Model`, with coroutines. It comes from `AsyncClient.model`.

    Every method of `Model` is here with the same parameters, results and errors, and is awaited.
    Those that yield a file's answers are used with `async for`. A `progress` callback is called
    from another thread.

    Example:
        >>> import asyncio
        >>> from fedspn import AsyncModel
        >>> asyncio.run(AsyncModel(model).predict_proba([{"x2": True}], "x1")).shape
        (1, 2)
    """

    def __init__(self, model: Model) -> None:
        self._blocking = model

    def _repr_html_(self) -> str:
        return self._blocking._repr_html_()

    if TYPE_CHECKING:
        info: ModelInfo
        schema: dict[str, Any]
        traffic: Traffic
        log_density = _awaitable(Model.log_density)
        conditional_log_density = _awaitable(Model.conditional_log_density)
        predict_proba = _awaitable(Model.predict_proba)
        survival = _awaitable(Model.survival)
        explain = _awaitable(Model.explain)
        marginal = _awaitable(Model.marginal)
        find_rare_values = _awaitable(Model.find_rare_values)
        impute = _awaitable(Model.impute)
        sample = _awaitable(Model.sample)
        evaluate = _awaitable(Model.evaluate)
        query_file = _iterable(Model.query_file)
        explain_file = _iterable(Model.explain_file)
        impute_file = _iterable(Model.impute_file)
        evaluate_file = _awaitable(Model.evaluate_file)

        def __getattr__(self, name: str) -> Any: ...


@_mirroring(Client)
class AsyncClient:
    """`Client`, with coroutines. It is not tied to one event loop.

    Every method of `Client` is here with the same parameters, and is awaited. Cancelling a call
    cancels its requests, though not a job that it has started. A `progress` callback is called
    from another thread.
    """

    def __init__(self, client: Client) -> None:
        self._blocking = client

    @classmethod
    def from_profile(
        cls, path: str | os.PathLike[str] | None = None, *, timeout: float | None = None
    ) -> Self:
        """Make a client from a profile. This call alone is not awaited.

        Args:
            path: The profile, a YAML file. By default, $FEDSPN_PROFILE.
            timeout: The most seconds that a call may take. It does not bound waiting for a job.

        Returns:
            A client. Close it, or use it in an `async with` block.

        Raises:
            InputError: The profile, or the roster or certificate that it names, cannot be read.

        Example:
            >>> import asyncio
            >>> from fedspn import AsyncClient
            >>> async def sites():
            ...     async with AsyncClient.from_profile() as connected:
            ...         return (await connected.model_info("m")).trained_by
            >>> asyncio.run(sites())
            ('a', 'b', 'c')
        """
        return cls(Client.from_profile(path, timeout=timeout))

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def model(self, name: str, *, verify: bool = False) -> AsyncModel:
        """Open a model, to query it.

        Args:
            name: `NAME` for the latest version, or `NAME@VERSION`.
            verify: Compute every row twice, and compare the answers.

        Returns:
            The model, whose queries are awaited. It stays on the version that it was opened at.

        Raises:
            NotFoundError: There is no such model or version.
            RefusedError: The caller may not query it.

        Example:
            >>> import asyncio
            >>> from fedspn import AsyncClient
            >>> async def densities():
            ...     async with AsyncClient.from_profile() as connected:
            ...         opened = await connected.model("m")
            ...         return await opened.log_density([{"x1": 1}, {"x1": 0}])
            >>> len(asyncio.run(densities()))
            2
        """
        return AsyncModel(await _in_thread(lambda: self._blocking.model(name, verify=verify)))

    if TYPE_CHECKING:
        close = _awaitable(Client.close)
        train = _awaitable(Client.train)
        tabulate = _awaitable(Client.tabulate)
        start_tabulation = _awaitable(Client.start_tabulation)
        tabulation = _awaitable(Client.tabulation)
        regress = _awaitable(Client.regress)
        start_regression = _awaitable(Client.start_regression)
        regression = _awaitable(Client.regression)
        validate = _awaitable(Client.validate)
        start_validation = _awaitable(Client.start_validation)
        validation = _awaitable(Client.validation)
        export_model = _awaitable(Client.export_model)
        refresh_model = _awaitable(Client.refresh_model)
        refresh_versions = _awaitable(Client.refresh_versions)
        datasets = _awaitable(Client.datasets)
        run_study = _awaitable(Client.run_study)
        start_study = _awaitable(Client.start_study)
        study = _awaitable(Client.study)
        list_models = _awaitable(Client.list_models)
        model_info = _awaitable(Client.model_info)
        delete_model = _awaitable(Client.delete_model)
        publish_revocations = _awaitable(Client.publish_revocations)
        list_jobs = _awaitable(Client.list_jobs)
        job_info = _awaitable(Client.job_info)
        cancel_job = _awaitable(Client.cancel_job)
        watch_job = _awaitable(Client.watch_job)

        def __getattr__(self, name: str) -> Any: ...
