"""The failures that a caller is told about. Each has a stable code, and says where it lies."""

from collections.abc import Iterator, Sequence, Sized
from contextlib import contextmanager
from typing import Any, ClassVar, NamedTuple

Path = tuple[str | int, ...]


class Failure(ValueError):
    """A cause, and the path of the field at fault: `InvalidInput("must be positive", "a", 3)`.

    It is a ValueError so that pydantic adds the location when a validator raises it.
    """

    code: ClassVar[str]

    def __init__(self, detail: str, *path: str | int, **members: Any) -> None:
        super().__init__(detail)
        self.detail = detail
        self.path: Path = path
        self.members = members  # further members of the problem document
        self.others: Sequence[Failure] = ()  # faults found in the same pass


class MalformedBody(Failure):
    code = "malformed_body"


class Unauthorized(Failure):
    code = "unauthorized"


class UnknownOperator(Failure):
    code = "unknown_operator"


class UnknownRef(Failure):
    code = "unknown_ref"


class NotFound(Failure):
    code = "not_found"


class MethodNotAllowed(Failure):
    code = "method_not_allowed"


class Cancelled(Failure):
    code = "cancelled"


class TooLarge(Failure):
    code = "too_large"


class HeadTooLarge(Failure):
    code = "head_too_large"


class HeadTimeout(Failure):
    code = "head_timeout"


class UnsupportedMediaType(Failure):
    code = "unsupported_media_type"


class InvalidInput(Failure):
    code = "invalid_input"


class BadPoint(InvalidInput):
    """The point does not suit the function. Only the route knows which field holds the point."""


class EmptySet(Failure):
    code = "empty_set"


class NoMinimizer(Failure):
    code = "no_minimizer"


class Overflow(Failure):
    code = "overflow"


class WorkerFailed(Failure):
    code = "worker_failed"


class Overloaded(Failure):
    code = "overloaded"


class Timeout(Failure):
    code = "timeout"


class Slip(NamedTuple):
    """Something in a request that is legal, but probably not what was meant."""

    path: Path
    code: str
    detail: str


def over_limit(what: str, setting: str, limit: int, *path: str | int) -> TooLarge:
    """The refusal of something past one of the server's limits, naming the limit's setting."""
    return TooLarge(f"{what}; the limit is {limit:,} (PROXSERVE_{setting.upper()})", *path)


@contextmanager
def located(*prefix: str | int) -> Iterator[None]:
    """Place the failures raised inside under `prefix`, as for a nested function."""
    try:
        yield
    except Failure as failure:
        failure.path = (*prefix, *failure.path)
        raise


def quoted(text: object) -> str:
    """A caller's text for a message: short, and with no control characters."""
    shown = str(text)
    return ascii(shown if len(shown) <= 40 else shown[:40] + "...")


def kind_of(value: object) -> str:
    """What a caller sent in place of what was wanted, without repeating it."""
    kinds = {type(None): "null", bool: "a boolean", str: "text", dict: "an object", bytes: "bytes"}
    if isinstance(value, Sized) or hasattr(value, "shape"):
        return kinds.get(type(value), "an array")
    return kinds.get(type(value), "a number" if isinstance(value, int | float) else "another type")
