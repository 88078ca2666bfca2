"""`GET /operators`."""

from functools import cache
from typing import Annotated, Any

from typing_extensions import TypedDict

from proxserve.core.fields import other_field_names
from proxserve.core.function import REGISTRY, Function, Trait
from proxserve.schemas.base import described

FAMILIES = (
    "Entrywise",
    "Linear and quadratic",
    "Norms",
    "Total variation",
    "Matrices",
    "Sets",
    "Cones",
    "Rules",
    "No closed form",
)
"""Each is a folder of operators, in lower case and with underscores."""

_CAPABILITIES = {
    "project": Trait.SET,
    "derivative": Trait.DERIVATIVE,
    "direct_array_step": Trait.ARRAY_STEP,
    "complex": Trait.COMPLEX,
    "entrywise": Trait.ENTRYWISE,
    "smooth": Trait.SMOOTH,
    "cone": Trait.CONE,
    "exact": Trait.EXACT,
}


class OperatorEntry(TypedDict):
    name: str
    other_names: Annotated[list[str], described("What others call it. They are not served.")]
    kind: Annotated[str, described("`function`, `set` or `rule`.")]
    family: str
    formula: str
    description: str
    convex: Annotated[bool, described("As in `example`: it may depend on the parameters.")]
    capabilities: Annotated[
        list[str],
        described(
            f"As in `example`, those of: {', '.join(_CAPABILITIES)}, array_step, masks, geometry."
        ),
    ]
    parameters: Annotated[list[str], described("The operator's own fields.")]
    other_parameter_names: Annotated[dict[str, list[str]], described("Likewise, of its fields.")]
    example: Annotated[dict[str, Any], described("A request that works.")]


class OperatorsReply(TypedDict):
    operators: list[OperatorEntry]


def example_function(operator: type[Function]) -> Function:
    own = operator.model_fields.keys() & operator.example.keys()
    return operator.model_validate({name: operator.example[name] for name in own})


def _entry(operator: type[Function]) -> OperatorEntry:
    function = example_function(operator)
    traits = function.traits
    return {
        "name": operator.name,
        "other_names": operator.other_names.split(),
        "kind": operator.kind,
        "family": operator.__module__.split(".")[-2].replace("_", " ").capitalize(),
        "formula": operator.formula,
        "description": " ".join((operator.__doc__ or "").split()),
        "convex": Trait.CONVEX in traits,
        "capabilities": [name for name, trait in _CAPABILITIES.items() if trait in traits]
        + (["array_step"] if traits & (Trait.ARRAY_STEP | Trait.CONVEX) else [])
        + (["masks"] if operator.takes_masks else [])
        + (["geometry"] if function.takes_geometry else []),
        "parameters": list(operator.model_fields),
        "other_parameter_names": {
            name: others for name, others in other_field_names(operator).items() if others
        },
        "example": operator.example,
    }


@cache
def catalogue() -> list[OperatorEntry]:
    entries = map(_entry, REGISTRY.values())
    return sorted(entries, key=lambda entry: (FAMILIES.index(entry["family"]), entry["name"]))
