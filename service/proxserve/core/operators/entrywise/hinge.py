from abc import abstractmethod
from typing import Self

import numpy as np
from pydantic import model_validator

from proxserve.core.affine import Affine
from proxserve.core.arrays import Array, Mask
from proxserve.core.conic_form import ConicForm
from proxserve.core.fields import Numbers, param
from proxserve.core.function import Function, Trait, build
from proxserve.core.operators.conjugates import at_most, only, tilted
from proxserve.core.operators.entrywise.base import CONVEX, Entrywise


class MarginLoss(Entrywise):
    base_traits = CONVEX | Trait.FINITE | Trait.SMOOTH

    labels: Numbers = param(
        "Usually 1 or -1. A label of 0 makes its entry's loss constant.", 1.0, also="y"
    )

    @model_validator(mode="after")
    def _labels_are_signs(self) -> Self:
        # Classes are coded 0 and 1 in most data, and 1 and 2 by R's factors and in MATLAB.
        labels = self.labels
        if (least := labels.item(labels.argmin())) == 0:
            coding, effect = (0, 1), "a label of 0 makes its entry's loss constant"
        elif least == 1 and labels.item(labels.argmax()) == 2:
            coding, effect = (1, 2), "both count as the positive class"
        else:
            return self
        if ((labels == coding[0]) | (labels == coding[1])).all():
            cause = f"are all {coding[0]} or {coding[1]}, and {effect}; classes are -1 and 1"
            self.warn("unsigned_labels", cause, "labels")
        return self

    @abstractmethod
    def margin_conjugate(self, y: Array) -> Array:
        """`entry_conjugate` for a label of 1."""

    def entry_conjugate(self, y: Array) -> Array:
        of_constant = only(y == 0, -self.entry_value(np.zeros(1)))
        return np.where(self.labels == 0, of_constant, self.margin_conjugate(y / self.labels))


class HingedLoss(MarginLoss):
    """A loss that ends at a margin of 1."""

    @property
    def kink(self) -> Array:
        """1 / label as a reply would hold it, so that the loss there is 0 under any weight."""
        return (1 / self.labels).astype(np.float64)

    def shortfall(self, x: Array) -> Array:
        return np.where(x == self.kink, 0.0, np.maximum(1 - self.labels * x, 0.0))


class Hinge(HingedLoss):
    """The loss of a support vector machine. Where the margin is 1 the derivative is 0."""

    name = "hinge"
    other_names = "svm"
    formula = "max(0, 1 - labels x)"
    example = {"v": [-1.0, 0.5, 2.0], "labels": [1.0, 1.0, -1.0]}
    base_traits = CONVEX | Trait.FINITE

    def entry_value(self, x: Array) -> Array:
        return self.shortfall(x)

    def entry_prox(self, v: Array, t: Array) -> Array:
        stepped = v + t * self.labels
        return np.clip(self.kink, np.minimum(v, stepped), np.maximum(v, stepped))

    def entry_slope(self, v: Array, x: Array, t: Array) -> Mask:
        return np.asarray(x != self.kink)

    def conjugate(self) -> Function:
        end = -self.weight * self.labels
        return tilted(build("box", lower=end.clip(max=0), upper=end.clip(min=0)), 1 / self.labels)

    def margin_conjugate(self, y: Array) -> Array:
        return only((y <= 0) & at_most(-y, 1), y)

    def entry_conic(self, form: ConicForm, u: Affine) -> bool:
        form.minimize(self.weight * form.maximum(1 - self.labels * u, 0.0))
        return True
