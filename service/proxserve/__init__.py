"""An HTTP service for proximal operators, the lasso and polyhedral projection, and its client."""

import importlib
from typing import TYPE_CHECKING

__version__ = "0.1.0"

__all__ = [
    "AsyncClient",
    "Client",
    "ConnectionFailedError",
    "ConvergenceWarning",
    "EmptySetError",
    "EvaluateResult",
    "InvalidInputError",
    "Job",
    "JobCancelledError",
    "LassoPathResult",
    "LassoResult",
    "LocalClient",
    "NoMinimizerError",
    "NotFoundError",
    "Operator",
    "OverloadedError",
    "ProjectResult",
    "ProxResult",
    "ProxserveError",
    "RequestWarning",
    "SolveResult",
    "StoredArray",
    "TimeLimitError",
    "TooLargeError",
    "UnauthorizedError",
    "UnknownOperatorError",
    "UnknownRefError",
]

if TYPE_CHECKING:
    from proxserve.client.clients import AsyncClient, Client
    from proxserve.client.errors import (
        ConnectionFailedError,
        ConvergenceWarning,
        EmptySetError,
        InvalidInputError,
        JobCancelledError,
        NoMinimizerError,
        NotFoundError,
        OverloadedError,
        ProxserveError,
        RequestWarning,
        TimeLimitError,
        TooLargeError,
        UnauthorizedError,
        UnknownOperatorError,
        UnknownRefError,
    )
    from proxserve.client.results import (
        EvaluateResult,
        Job,
        LassoPathResult,
        LassoResult,
        Operator,
        ProjectResult,
        ProxResult,
        SolveResult,
        StoredArray,
    )
    from proxserve.local import LocalClient
else:
    # The client loads on first use, so that the server and its workers never import httpx.
    def __getattr__(name: str) -> object:
        if name == "sklearn":
            return importlib.import_module("proxserve.sklearn")
        homes = ("client.errors", "client.results", "client.clients", "local")
        for home in homes if name in __all__ else ():
            module = importlib.import_module(f"proxserve.{home}")
            if hasattr(module, name):
                return getattr(module, name)
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")

    def __dir__() -> list[str]:
        return [*globals(), *__all__]
