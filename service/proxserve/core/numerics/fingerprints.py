"""A digest of all that numba compiles into a function: its helpers, and the constants they read."""

import hashlib
import inspect
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np


def fingerprint(function: Any, *settings: object) -> str:
    """It changes with the file of each function reached, and with the value of each constant.

    Other packages count only by the names used: numba has its own code for those.
    """
    walk = _Walk(function)
    parts = [part for value in (function, *settings) for part in walk.parts(value, ())]
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:16]


def kernels_called_by(function: Any) -> list[Any]:
    """Itself too, if it is one, and those that it reaches through helpers."""
    walk = _Walk(function)
    list(walk.parts(function, ()))
    return walk.kernels


@cache
def file_digest(file: str) -> str:
    return hashlib.sha256(Path(file).read_bytes()).hexdigest()


def _names(code: CodeType) -> tuple[str, ...]:
    """The globals and attributes that it names, also in inner functions and comprehensions."""
    inner = (_names(constant) for constant in code.co_consts if isinstance(constant, CodeType))
    return sum(inner, code.co_names)


class _Walk:
    def __init__(self, function: Any) -> None:
        self._package = function.__module__.partition(".")[0]
        self.kernels: list[Any] = []
        self._seen: set[tuple[int, tuple[str, ...]]] = set()

    def parts(self, value: Any, names: tuple[str, ...]) -> Iterator[str]:
        """`names` are those that the code at hand could look up in a module."""
        if not isinstance(value, ModuleType) and hasattr(value, "py_func"):
            self.kernels.append(value)
            value = value.py_func
        if isinstance(value, ModuleType):
            yield value.__name__
            if self._enters(value, value.__name__, names):
                yield from self._named(vars(value), names)
        elif callable(value) and hasattr(value, "__qualname__"):
            module = getattr(value, "__module__", None) or ""
            yield f"{module}.{value.__qualname__}"
            if self._enters(value, module, ()):
                yield file_digest(inspect.getfile(value))
                yield from self._used_by(value) if isinstance(value, FunctionType) else ()
        elif isinstance(value, tuple):
            yield repr(getattr(value, "_fields", len(value)))
            for entry in value:
                yield from self.parts(entry, names)
        elif isinstance(value, np.ndarray):  # its repr leaves out digits and entries
            yield f"{value.dtype} {value.shape} {hashlib.sha256(value.tobytes()).hexdigest()}"
        else:
            yield repr(value)

    def _enters(self, value: object, module: str, names: tuple[str, ...]) -> bool:
        visit = (id(value), names)
        is_new = visit not in self._seen
        self._seen.add(visit)
        return is_new and module.partition(".")[0] == self._package

    def _named(self, namespace: dict[str, Any], names: tuple[str, ...]) -> Iterator[str]:
        for name in names:
            if name in namespace:
                yield from self.parts(namespace[name], names)

    def _used_by(self, function: FunctionType) -> Iterator[str]:
        names = _names(function.__code__)
        yield from self._named(function.__globals__, names)
        enclosed = tuple(cell.cell_contents for cell in function.__closure__ or ())
        yield from self.parts((enclosed, function.__defaults__), names)
