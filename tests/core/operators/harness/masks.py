"""That -inf in v masks an entry for a function that takes masks, and is refused by any other."""

import numpy as np

from proxserve.core.arrays import rows
from proxserve.core.function import Trait
from proxserve.core.numerics.norms import distances
from proxserve.errors import InvalidInput
from proxserve.schemas.prox import ProjectRequest, ProxRequest
from tests.core.operators.harness.steps import spread
from tests.core.operators.harness.subject import HUGE, TINY, directions, noise


def _ask(subject, request, **fields):
    with np.errstate(all="ignore"):
        return request.model_validate({"function": subject.function, **fields}).compute()


def _is_refused(subject, v):
    try:
        _ask(subject, ProxRequest, v=v, batch=True)
    except ValueError as error:
        return isinstance(error, InvalidInput) or "must be finite" in str(error)
    return False


def _is_left_out(subject, points, step):
    """By the definition: masked entries are 0, and the rest is the answer without them."""
    masked = noise(points, 9) > 0
    rows(masked)[np.arange(len(masked)), np.arange(len(masked)) % masked[0].size] = False
    v, d = np.where(masked, -np.inf, points), directions(points)
    for request in [ProxRequest, *[ProjectRequest] * subject.has(Trait.SET)]:
        asks = {"direction": d} if subject.has(Trait.DERIVATIVE) else {}
        reply = _ask(subject, request, v=v, step=step, batch=True, **asks)
        for i, kept in enumerate(~masked):
            own = {name: a[i][kept] for name, a in asks.items()}
            own["step"] = step[i][kept] if np.ndim(step) else step
            for name, expected in _ask(subject, request, v=v[i][kept], **own).items():
                if name not in reply:  # only a single step has a derivative
                    continue
                found = reply[name][i]
                if name in ("x", "derivative"):
                    assert not found[~kept].any(), f"a masked {name} is not 0: v={v[i]}"
                    error = distances(found[kept][np.newaxis], expected[np.newaxis])
                    holds = error <= subject.accuracy * np.abs(expected).max()
                else:
                    holds = np.isclose(found, expected, rtol=subject.accuracy, atol=0)
                assert holds, f"{name} is {found}, not {expected}: v={v[i]}, step={step}"


def masks_leave_entries_out(subject):
    v = subject.general.v.copy()
    rows(v)[1, 0] = -np.inf
    if not subject.function.takes_masks:
        assert _is_refused(subject, v), "takes a mask that it does not claim"
        return
    for case in subject.cases:
        _is_left_out(subject, case.v, case.step)
    if subject.has(Trait.ARRAY_STEP):
        _is_left_out(subject, subject.general.v, spread(v, 6))
    _is_left_out(subject, -HUGE * np.abs(subject.general.v), 0.7)  # below any stand-in for -inf
    if subject.has(Trait.ARRAY_STEP):
        for scale in (TINY, 1.0, HUGE):
            _is_left_out(subject, scale * subject.general.v, np.exp(3 * noise(v, 4)))
    for wrong in (np.inf, np.nan):
        rows(v)[1, 0] = wrong
        assert _is_refused(subject, v), f"takes {wrong} for a mask"
    v[1] = -np.inf
    assert _is_refused(subject, v), "takes a point that is all masked"
