"""The parameters `groups` and `axis`, for every function of the norms of groups."""

import math
from functools import cached_property
from typing import Annotated, ClassVar, Self

import numpy as np
from pydantic import model_validator

from proxserve.core.arrays import Indices, Shape, fit, resolved_axes
from proxserve.core.fields import EmptyIsAbsent, Integers, Model, OptionalAxes, param
from proxserve.core.numerics.groups import AlongAxis, Groups, Labelled, OneGroup, ranked
from proxserve.errors import InvalidInput


class Grouped(Model):
    """Mix it in before a base class, whose `check` it replaces."""

    needs_groups: ClassVar[bool] = True
    """If false, a point with neither parameter is one group."""

    groups: Annotated[Integers | None, EmptyIsAbsent] = param(
        "An integer label for each entry. Entries with equal labels form a group.", None
    )
    axis: OptionalAxes = param(
        "In place of `groups`, take norms along this axis, or several.", None
    )

    @model_validator(mode="after")
    def _one_way_to_group(self) -> Self:
        if self.groups is not None and self.axis is not None:
            raise InvalidInput("cannot be given together with groups", "axis")
        if self.needs_groups and self.groups is None and self.axis is None:
            raise InvalidInput("is required, unless axis is given", "groups")
        return self

    @cached_property
    def _ranks(self) -> Indices | None:
        return None if self.groups is None else ranked(self.groups)

    def check(self, shape: Shape) -> None:
        self.partition(shape)

    def _warn_if_size(self, label: int) -> None:
        if label > 1:  # 0 or 1 is how a caller would name the only group
            cause = f"is the label of every entry, so they form one group, not groups of {label}"
            self.warn("single_group", f"{cause}; give a label for each entry, or axis", "groups")

    def partition(self, shape: Shape) -> Groups:
        """The groups of a point of this shape."""
        if self.groups is not None and self.groups.size == 1 and math.prod(shape) > 1:
            self._warn_if_size(self.groups.item())
        if self._ranks is not None:
            return Labelled(fit(self._ranks, shape, "groups"))
        if self.axis is None:
            return OneGroup(shape)
        return AlongAxis(shape, resolved_axes(self.axis, shape, "axis"))

    def group_labels(self, shape: Shape) -> Indices:
        """For each entry of a batch of this shape, its group's place among all the batch's."""
        groups = self.partition(shape[1:])
        places = np.arange(shape[0] * math.prod(groups.shape), dtype=np.float64)
        labels = groups.spread(places.reshape(-1, *groups.shape))
        return np.broadcast_to(labels, shape).astype(np.intp)
