"""The methods of a client that blocks, wherever its calls are carried out."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Concatenate, Self

from proxserve.client import calls, jobs
from proxserve.client.calls import Call, Result
from proxserve.client.methods import Arguments, document, heeded


def blocking(
    describe: Callable[Arguments, Call[Result]],
) -> Callable[Concatenate["Blocking", Arguments], Result]:
    def method(self: "Blocking", /, *args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        return heeded(self._carry_out(describe(*args, **kwargs)))

    document(method, describe)
    return method


class Blocking(ABC):
    prox = blocking(calls.prox)
    project = blocking(calls.project)
    evaluate = blocking(calls.evaluate)
    lasso = blocking(calls.lasso)
    lasso_path = blocking(calls.lasso_path)
    solve = blocking(calls.solve)
    store = blocking(calls.store)
    delete = blocking(calls.delete)
    operators = blocking(calls.operators)
    submit = blocking(jobs.submit)
    job = blocking(jobs.job)
    wait = blocking(jobs.wait)
    cancel = blocking(jobs.cancel)

    @abstractmethod
    def _carry_out(self, call: Call[Result]) -> Result: ...

    @abstractmethod
    def close(self) -> None: ...

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
