"""What a call raises, and what it warns of."""

from collections.abc import Mapping
from typing import Any


class ConvergenceWarning(UserWarning):
    """The answer is the best point found, and does not meet `tol`."""


class RequestWarning(UserWarning):
    """The request is legal and was answered, but is probably not what was meant."""

    def __init__(self, code: str, pointer: str, detail: str) -> None:
        super().__init__(code, pointer, detail)
        self.code = code
        self.pointer = pointer
        self.detail = detail

    def __str__(self) -> str:
        return f"{self.pointer}: {self.detail} [{self.code}]"


class ProxserveError(Exception):
    """A call that failed. `problem` is the whole RFC 9457 document."""

    def __init__(self, problem: Mapping[str, Any], request_id: str | None = None) -> None:
        super().__init__(problem, request_id)
        self.problem = problem
        self.request_id = request_id
        self.code: str = problem["code"]
        self.detail: str = problem["detail"]
        self.status: int | None = problem.get("status")
        self.errors: list[Mapping[str, str]] = list(problem.get("errors", ()))

    def __str__(self) -> str:
        return f"{self.detail} [{self.code}]"


class InvalidInputError(ProxserveError, ValueError):
    """The request is wrong. `errors` points at each field."""


class UnknownOperatorError(InvalidInputError):
    """No operator has this name."""


class EmptySetError(ProxserveError):
    """The set has no point."""

    @property
    def certificate(self) -> Mapping[str, Any] | None:
        """For a polyhedron, the multipliers `equality` and `inequality` that prove it."""
        return self.problem.get("certificate")


class NoMinimizerError(ProxserveError):
    """The objective is unbounded below, or never reaches its infimum."""


class UnknownRefError(ProxserveError):
    """A stored array is gone, and could not be stored again."""


class NotFoundError(ProxserveError):
    """No job has this id, or nothing is served at the client's `url`."""


class JobCancelledError(ProxserveError):
    """The job was cancelled, so it has no result."""


class TooLargeError(ProxserveError):
    """The request is past one of the server's limits."""


class UnauthorizedError(ProxserveError):
    """The key is missing or wrong."""


class OverloadedError(ProxserveError):
    """The server had no room, through every retry."""


class TimeLimitError(ProxserveError):
    """The server stopped the work at its deadline, or the client's `timeout` passed."""


class ConnectionFailedError(ProxserveError):
    """The server could not be reached or hung up, through every retry."""


_TYPES: dict[str, type[ProxserveError]] = {
    "invalid_input": InvalidInputError,
    "unknown_operator": UnknownOperatorError,
    "empty_set": EmptySetError,
    "no_minimizer": NoMinimizerError,
    "unknown_ref": UnknownRefError,
    "not_found": NotFoundError,
    "cancelled": JobCancelledError,
    "too_large": TooLargeError,
    "unauthorized": UnauthorizedError,
    "overloaded": OverloadedError,
    "timeout": TimeLimitError,
    "connection_failed": ConnectionFailedError,
}


def error_of(problem: Mapping[str, Any], request_id: str | None = None) -> ProxserveError:
    return _TYPES.get(problem["code"], ProxserveError)(problem, request_id)
