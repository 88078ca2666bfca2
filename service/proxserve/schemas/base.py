"""What every computation's request and reply have in common."""

from abc import abstractmethod
from collections.abc import Mapping
from typing import Annotated, Any, ClassVar

from pydantic import Field
from typing_extensions import TypedDict

from proxserve.core.arrays import Array
from proxserve.core.fields import Model, Positive, param, published_as
from proxserve.core.run import Report, Stopped
from proxserve.schemas.warnings import warnings_of

ReplyPoint = Annotated[Array, published_as("ReplyPoint")]
"""A finite array of any shape, which a generated client can send back."""
ReplyVector = Annotated[Array, published_as("ReplyVector")]
ReplyMatrix = Annotated[Array, published_as("ReplyMatrix")]
ReplyNumbers = Annotated[Array, published_as("ReplyNumbers")]
"""A vector whose entries may be infinite."""
ReplyNumber = Annotated[float, published_as("ReplyNumber")]
"""A number that may be infinite."""


def described(description: str) -> Any:
    """Describe a reply field: `gap: Annotated[ReplyNumber, described("...")]`."""
    return Field(description=description)


class Convergence(TypedDict):
    converged: Annotated[bool, described("Whether the returned answer meets `tol`.")]
    stopped: Annotated[Stopped, described("Why the iteration ended.")]
    iterations: int
    method: Annotated[str, described("The method that gave the answer.")]


def convergence(report: Report) -> Convergence:
    return {
        "converged": report.converged,
        "stopped": report.stopped,
        "iterations": report.iterations,
        "method": report.method,
    }


ROUTES: dict[str, type["Computation"]] = {}


class Computation(Model):
    """A request. A subclass that sets `path` is served there, and its docstring describes it."""

    path: ClassVar[str]
    other_names: ClassVar[str] = ""
    """What a caller may look for it under, spaced."""
    summary: ClassVar[str]
    example: ClassVar[dict[str, Any]]
    reply: ClassVar[type]
    """A TypedDict that describes what `compute` returns."""

    time_limit: Positive | None = param("Seconds allowed, capped by the server's limit.", None)

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if "path" in vars(cls):
            ROUTES[cls.path] = cls

    @property
    def iterates(self) -> bool:
        """Whether it watches the deadline itself, to return its best point by then."""
        return True

    @property
    def light(self) -> bool:
        """Whether, with small arrays, it suits the event loop: it is quick, or keeps a budget."""
        return False

    @abstractmethod
    def compute(self) -> Mapping[str, Any]:
        """The reply, without `timings`: numbers, text, arrays, lists and mappings."""

    def answer(self) -> Mapping[str, Any]:
        """`compute`, with any warnings. Call it in the `Run` in which the request was validated."""
        reply, warned = self.compute(), warnings_of(self)
        return {**reply, **warned} if warned else reply
