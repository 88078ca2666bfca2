"""The compiled pass of an entrywise operator: its own formulas, traced once for its class.

The pass is in float64 and watches for no overflow or underflow. So it takes only the entries whose
numbers are moderate, and leaves the others, with the near ties, for numpy to finish.
"""

from typing import TYPE_CHECKING, Any

import numpy as np

from proxserve.core.numerics.sweeps.sweep import Sweep, is_extreme

if TYPE_CHECKING:
    from proxserve.core.operators.entrywise.base import Entrywise


def compiled_pass(operator: "type[Entrywise]", *, pairs: bool = False) -> Sweep:
    """From v, a positive step and the operator's fields, to the prox and weight * f there."""

    def formula(v: Any, step: Any, *parameters: Any) -> tuple[Any, Any]:
        f = operator.model_construct(**dict(zip(operator.model_fields, parameters, strict=True)))
        trace, counts = step.trace, f.weight > 0
        t = step * np.where(counts, f.weight, 1.0)
        if pairs or not operator.takes_any_scale:
            trace.doubt(is_extreme(np.abs(v[0]) + np.abs(v[1]) if pairs else v))
        before = np.sqrt(v[0] * v[0] + v[1] * v[1]) if pairs else v
        after, tied = f.entry_minimizer(before, t)
        if tied is not None:
            trace.doubt(tied & counts)
        term = np.where(counts, f.weight * f.value_at_prox(before, t, after), 0.0)
        after = np.where(counts, after, f.into_domain(before))
        if not pairs:
            return after, term
        ratio = np.where(before > 0, after / before, 0.0)
        return [ratio * part + 0.0 for part in v], term

    return Sweep(formula, 1 + len(operator.model_fields), pairs=pairs, moderate=True)
