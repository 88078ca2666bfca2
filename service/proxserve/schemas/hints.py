"""What to tell a caller who names an operator, a route or a field that does not exist."""

from functools import cache

from proxserve.core.fields import Model, other_field_names
from proxserve.core.function import REGISTRY, Function, lookup
from proxserve.core.names import Glossary, did_you_mean
from proxserve.errors import UnknownOperator
from proxserve.schemas.base import ROUTES


@cache
def _routes() -> Glossary:
    """Operators are among them, so that a slip for a solver's name cannot outrank an operator's."""
    solvers = {path: route.other_names.split() for path, route in sorted(ROUTES.items())}
    operators = {
        f"/{'project' if kind.kind == 'set' else 'prox'}/{name}": [name, *kind.other_names.split()]
        for name, kind in sorted(REGISTRY.items())
    }
    return Glossary(solvers | operators)


def route_hint(path: str) -> str:
    meant = _routes().meant_by(path.rstrip("/").rpartition("/")[2])
    return did_you_mean(meant) if meant else "/docs lists the routes"


def operator_named(name: str) -> type[Function]:
    """The operator in a route's path, where a caller may also have been after a solver."""
    try:
        return lookup(name)
    except UnknownOperator as failure:
        if solvers := [path for path in _routes().meant_by(name) if path in ROUTES]:
            stop = "" if failure.detail.endswith("?") else "."
            failure.detail += f"{stop} For the whole problem, post to {' or '.join(solvers)}"
        raise


@cache
def _fields(model: type[Model], beside: type[Model] | None) -> tuple[str, Glossary]:
    fields = other_field_names(model)
    if beside is not None:
        shared = other_field_names(beside)
        del shared["function"]  # the route fills it in
        fields = {"v": []} | fields | shared
    return ", ".join(fields), Glossary(fields)


def unknown_field(key: str, model: type[Model], beside: type[Model] | None) -> str:
    """The cause for a key that is no field of the model, nor of the one `beside` it in a body."""
    listing, glossary = _fields(model, beside)
    meant = glossary.meant_by(key)
    hint = f"; {did_you_mean(meant)}" if meant else "."
    return f"is not a field here{hint} The fields are {listing}"
