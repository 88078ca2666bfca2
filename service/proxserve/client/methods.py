"""What the methods of every client have in common."""

import functools
import inspect
import warnings
from collections.abc import Callable, Mapping
from contextvars import ContextVar
from typing import Any, ParamSpec, get_args

import numpy as np

from proxserve.client.calls import Result
from proxserve.client.errors import ConvergenceWarning, RequestWarning
from proxserve.client.results import Record

Arguments = ParamSpec("Arguments")

# An estimator sets a subclass. Catching a warning to give another is not safe among threads.
CONVERGENCE_WARNING = ContextVar("convergence_warning", default=ConvergenceWarning)


def heeded(result: Result) -> Result:
    """Pass on the reply's warnings, and one if it has not converged, at the caller's line."""
    fields: Mapping[str, Any] = result if isinstance(result, Record) else {}
    for slip in fields.get("warnings", ()):
        warnings.warn(RequestWarning(slip.code, slip.pointer, slip.detail), stacklevel=3)
    converged = np.asarray(fields.get("converged", True))
    if not converged.all():
        reasons = ", ".join(sorted(set(np.ravel(fields.get("stopped", ()))) - {"converged"}))
        some = f"{np.sum(~converged)} of {converged.size} points" if converged.ndim else ""
        message = f"{some or 'the answer'} did not meet tol (stopped: {reasons})"
        if diagnosis := fields.get("diagnosis"):
            message += f": the problem is {diagnosis}"
        warnings.warn(message, CONVERGENCE_WARNING.get(), stacklevel=3)
    return result


def document(method: Any, describe: Callable[..., Any]) -> None:
    """Give a method the name, the docstring and the parameters that `help` should show."""
    functools.update_wrapper(method, describe, assigned=("__name__", "__qualname__", "__doc__"))
    signature = inspect.signature(describe)
    first = inspect.Parameter("self", inspect.Parameter.POSITIONAL_ONLY)
    (result,) = get_args(signature.return_annotation)
    method.__signature__ = inspect.Signature(
        [first, *signature.parameters.values()], return_annotation=result
    )
