"""The two clients of a server. They differ only in how they wait."""

import asyncio
import copy
import functools
import time
import weakref
from collections.abc import Callable, Coroutine
from contextlib import closing
from typing import Any, Concatenate, Generic, Self

import httpx

from proxserve import __version__
from proxserve.client import calls, jobs, proxies
from proxserve.client.attempts import Patience, Plan
from proxserve.client.blocking import Blocking
from proxserve.client.calls import Call, Result
from proxserve.client.forks import Http, PerProcess, keep_from_children
from proxserve.client.methods import Arguments, document, heeded


class _Connection(Generic[Http]):
    _http_type: type[Http]

    def __init__(
        self,
        url: str = "http://127.0.0.1:8000",
        *,
        api_key: str | None = None,
        timeout: float | None = None,
        retries: int = 4,
        **httpx_options: Any,
    ) -> None:
        """Connect to the server at `url`, which may end in a path prefix.

        `timeout` is the seconds of silence to bear. By default it outlasts both the server's
        default deadline and a call's `time_limit`. `retries` counts the repeats after a 503 or a
        failed connection. Further options, such as `verify` or `headers`, go to httpx.
        """
        if httpx.URL(url).scheme not in ("http", "https"):
            raise ValueError("url must start with http:// or https://")
        if timeout is not None and not timeout > 0:
            raise ValueError("timeout must be above 0")
        headers = httpx.Headers({"User-Agent": f"proxserve/{__version__}"})
        headers.update(httpx_options.pop("headers", None))
        if api_key:
            headers["Authorization"] = f"Bearer {_checked_key(api_key)}"
        self._settings = url, Patience(timeout, retries), {"headers": headers, **httpx_options}
        self._connect()
        self._http()  # so that httpx judges its options here

    def _connect(self) -> None:
        url, self._patience, options = self._settings
        self._proxy = proxies.chosen(httpx.URL(url), options)
        make = functools.partial(proxies.connected, self._http_type, url, self._proxy, options)
        self._http: PerProcess[Http] = PerProcess(make)

    def _plan(self, call: Call[Result]) -> Plan[Result]:
        proxy = self._proxy and proxies.without_secrets(self._proxy)
        return Plan(call, self._patience, f" through the proxy {proxy}" if proxy else "")

    def __repr__(self) -> str:
        return f"{type(self).__name__}({proxies.without_secrets(self._settings[0])!r})"

    def __getstate__(self) -> tuple[str, Patience, dict[str, Any]]:
        return self._settings

    def __setstate__(self, settings: tuple[str, Patience, dict[str, Any]]) -> None:
        self._settings = settings
        self._connect()

    def __deepcopy__(self, _: object) -> Self:
        return copy.copy(self)  # the settings never change, and an SSL context cannot be copied


def _checked_key(key: str) -> str:
    """Left to httpx, a bad key would be quoted in the error."""
    key = key.strip()
    if not (key.isascii() and key.isprintable()):
        raise ValueError("api_key must be printable ASCII")
    return key


def _awaitable(
    describe: Callable[Arguments, Call[Result]],
) -> Callable[Concatenate["AsyncClient", Arguments], Coroutine[Any, Any, Result]]:
    async def method(
        self: "AsyncClient", /, *args: Arguments.args, **kwargs: Arguments.kwargs
    ) -> Result:
        return heeded(await self._carry_out(describe(*args, **kwargs)))

    document(method, describe)
    return method


class Client(_Connection[httpx.Client], Blocking):
    """A connection to a server. Threads may share it, and processes inherit or unpickle it."""

    _http_type = httpx.Client

    def __setstate__(self, settings: tuple[str, Patience, dict[str, Any]]) -> None:
        super().__setstate__(settings)
        # Nobody closes the copies that scikit-learn makes. A transport may be the original's too.
        if settings[2].keys().isdisjoint(("transport", "mounts")):
            weakref.finalize(self, _close, self._http)

    def _carry_out(self, call: Call[Result]) -> Result:
        plan = self._plan(call)
        with closing(plan.attempts()) as attempts:
            for attempt in attempts:
                if attempt.pause:
                    time.sleep(attempt.pause)
                with attempt, self._http().stream(**attempt.request) as attempt.response:
                    keep_from_children(attempt.response)
                    for chunk in attempt.response.iter_bytes():
                        attempt.receive(chunk)
        return plan.result

    def close(self) -> None:
        self._http().close()


def _close(http: PerProcess[httpx.Client]) -> None:
    if http.is_made:
        http().close()


class AsyncClient(_Connection[httpx.AsyncClient]):
    """`Client` for asyncio. Cancelling a call stops its work on the server."""

    _http_type = httpx.AsyncClient

    prox = _awaitable(calls.prox)
    project = _awaitable(calls.project)
    evaluate = _awaitable(calls.evaluate)
    lasso = _awaitable(calls.lasso)
    lasso_path = _awaitable(calls.lasso_path)
    solve = _awaitable(calls.solve)
    store = _awaitable(calls.store)
    delete = _awaitable(calls.delete)
    operators = _awaitable(calls.operators)
    submit = _awaitable(jobs.submit)
    job = _awaitable(jobs.job)
    wait = _awaitable(jobs.wait)
    cancel = _awaitable(jobs.cancel)

    async def _carry_out(self, call: Call[Result]) -> Result:
        plan = self._plan(call)
        with closing(plan.attempts()) as attempts:
            for attempt in attempts:
                if attempt.pause:
                    await asyncio.sleep(attempt.pause)
                with attempt:
                    async with self._http().stream(**attempt.request) as attempt.response:
                        keep_from_children(attempt.response)
                        async for chunk in attempt.response.aiter_bytes():
                            attempt.receive(chunk)
        return plan.result

    async def aclose(self) -> None:
        await self._http().aclose()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *_: object) -> None:
        await self.aclose()
