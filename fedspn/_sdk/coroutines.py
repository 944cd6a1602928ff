"""The SDK's calls as coroutines. Each runs in a thread, and cancelling it cancels its requests."""

import asyncio
import functools
import os
import threading
from collections.abc import AsyncIterator, Callable, Coroutine, Generator
from concurrent.futures import Future
from contextlib import suppress
from typing import Any, Concatenate, ParamSpec, Self, TypeVar

from fedspn._sdk.call_context import CallContext
from fedspn._sdk.client import Client
from fedspn._sdk.model import Model
from fedspn.base.results import ModelInfo, Traffic

P = ParamSpec("P")
T = TypeVar("T")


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


class AsyncModel:
    """`Model`, with coroutines. A `progress` callback is called from another thread."""

    def __init__(self, model: Model) -> None:
        self._blocking = model

    def _repr_html_(self) -> str:
        return self._blocking._repr_html_()

    @property
    def info(self) -> ModelInfo:
        return self._blocking.info

    @property
    def schema(self) -> dict[str, Any]:
        return self._blocking.schema

    @property
    def traffic(self) -> Traffic:
        return self._blocking.traffic

    log_density = _awaitable(Model.log_density)
    conditional_log_density = _awaitable(Model.conditional_log_density)
    predict_proba = _awaitable(Model.predict_proba)
    explain = _awaitable(Model.explain)
    marginal = _awaitable(Model.marginal)
    impute = _awaitable(Model.impute)
    sample = _awaitable(Model.sample)
    evaluate = _awaitable(Model.evaluate)
    query_file = _iterable(Model.query_file)


class AsyncClient:
    """`Client`, with coroutines. It is not tied to one event loop."""

    def __init__(self, client: Client) -> None:
        self._blocking = client

    @classmethod
    def from_profile(
        cls, path: str | os.PathLike[str] | None = None, *, timeout: float | None = None
    ) -> Self:
        return cls(Client.from_profile(path, timeout=timeout))

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.close()

    async def model(self, name: str, *, verify: bool = False) -> AsyncModel:
        return AsyncModel(await _in_thread(lambda: self._blocking.model(name, verify=verify)))

    close = _awaitable(Client.close)
    train = _awaitable(Client.train)
    tabulate = _awaitable(Client.tabulate)
    start_tabulation = _awaitable(Client.start_tabulation)
    tabulation = _awaitable(Client.tabulation)
    export_model = _awaitable(Client.export_model)
    refresh_model = _awaitable(Client.refresh_model)
    list_models = _awaitable(Client.list_models)
    model_info = _awaitable(Client.model_info)
    delete_model = _awaitable(Client.delete_model)
    publish_revocations = _awaitable(Client.publish_revocations)
    list_jobs = _awaitable(Client.list_jobs)
    cancel_job = _awaitable(Client.cancel_job)
    watch_job = _awaitable(Client.watch_job)
