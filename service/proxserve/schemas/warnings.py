"""The `warnings` of a reply: what the models of a request warned of, and where each one lies."""

from collections.abc import Iterator
from itertools import islice
from typing import Annotated, NotRequired

from pydantic import Field
from typing_extensions import TypedDict

from proxserve.core.fields import Model
from proxserve.core.run import current_run
from proxserve.errors import Path
from proxserve.wire.problems import MOST_LISTED, pointer


class ReplyWarning(TypedDict):
    """Something in the request that is legal, but probably not what was meant."""

    code: Annotated[str, Field(description="Its kind. A later release may add kinds.")]
    pointer: Annotated[str, Field(description="A JSON pointer to the field of the request.")]
    detail: str


JOBS_UNAVAILABLE = ReplyWarning(
    code="jobs_unavailable",
    pointer="",
    detail="`Prefer: respond-async` was ignored, as this server lacks proxserve's extra `jobs`",
)


class Warned(TypedDict):
    warnings: NotRequired[Annotated[list[ReplyWarning], Field(description="Absent if none.")]]


def warnings_of(request: Model) -> Warned:
    """The request is searched only once something has warned, so a right one pays nothing."""
    if not (slips := current_run().slips):
        return {}
    found = (
        ReplyWarning(code=slip.code, pointer=pointer((*path, *slip.path)), detail=slip.detail)
        for model, path in _models(request, ())
        if id(model) in slips
        for slip in sorted(slips[id(model)][1], key=repr)
    )
    listed = list(islice(found, MOST_LISTED))
    return {"warnings": listed} if listed else {}


def _models(value: object, path: Path) -> Iterator[tuple[Model, Path]]:
    if isinstance(value, Model):
        yield value, path
        for name, field in type(value).model_fields.items():
            # An excluded field is no key of the body: the route has named the operator.
            yield from _models(getattr(value, name), path if field.exclude else (*path, name))
    elif isinstance(value, list | tuple):
        for index, entry in enumerate(value):
            yield from _models(entry, (*path, index))
