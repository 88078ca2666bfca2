"""The harness can fail: each check is shown a wrong operator, unnamed and so unregistered."""

from dataclasses import replace

import numpy as np
import pytest

from proxserve.core.function import Prox, Trait, build
from proxserve.core.numerics.norms import sums
from proxserve.core.operators.base import Set, Whole, projection
from proxserve.core.operators.parts import part, within
from proxserve.core.run import Report
from tests.core.operators.harness.checks import CHECKS
from tests.core.operators.harness.claims import CLAIMS
from tests.core.operators.harness.subject import Subject
from tests.core.operators.test_harness_catches_geometry_faults import FAULTS as GEOMETRY_FAULTS

REQUEST = {"v": [3.0, -0.5, -2.0]}


class Sound(Whole):
    """Soft thresholding, in parts that a fault can replace."""

    base_traits = Trait.CONVEX | Trait.EXACT | Trait.DERIVATIVE | Trait.ARRAY_STEP

    def unit_value(self, x):
        return sums(self.entry_value(x))

    def unit_prox(self, v, t):
        x = self.entry_prox(v, t)
        return Prox(x, lambda: self.unit_value(x), lambda d: self.entry_slope(v, x, t) * d)

    def entry_value(self, x):
        return np.abs(x)

    def entry_prox(self, v, t):
        return v - np.clip(v, -t, t)

    def entry_slope(self, v, x, t):
        return np.abs(v) >= t


class Declared(Sound):
    def parts(self, shape):
        return [part(build("l1", weight=self.weight))]


class PartsDropTheWeight(Sound):
    def parts(self, shape):
        return [part(build("l1"))]


class PartsAreTooWide(Set):
    base_traits = Trait.SET | Trait.CONVEX | Trait.EXACT

    def project(self, v):
        return projection(v.clip(-1, 1))

    def parts(self, shape):
        return [within(-1.1, 1.0)]


class FormIsSlightlyOff(Sound):
    def add_conic(self, form, u):
        form.minimize(1.001 * self.weight * form.magnitudes(u))
        return True


class FormSeesOnePoint(Sound):
    def add_conic(self, form, u):
        form.minimize(self.weight * form.magnitudes(u[0]))
        return True


class SlightlyOff(Sound):
    def entry_prox(self, v, t):
        return super().entry_prox(v, 1.0001 * t)


class IgnoresTheWeight(Sound):
    def prox(self, v, step):
        return super().prox(v, step / self.weight)


class WeightZeroIsOne(Sound):
    def entry_prox(self, v, t):
        return super().entry_prox(v, np.where(t > 0, t, 1.0))


class WrongValue(Sound):
    def prox(self, v, step):
        return replace(super().prox(v, step), value=lambda: self.value(v))


class Expands(Sound):
    def entry_prox(self, v, t):
        return np.where(np.abs(v) > 2 * t, 1.5 * v, 0.0)


class MixesTheBatch(Sound):
    def entry_prox(self, v, t):
        return super().entry_prox(v, t) + v.mean() / 100


class WritesToItsInput(Sound):
    def entry_prox(self, v, t):
        x = super().entry_prox(v, t)
        return np.positive(x, out=v) if v.flags.writeable and v.base is not None else x


class AbsoluteTolerance(Sound):
    def entry_prox(self, v, t):
        return np.where(np.abs(v) < 1e-100, 0.0, super().entry_prox(v, t))


class Overflows(Sound):
    def entry_prox(self, v, t):
        return super().entry_prox(np.cbrt(v**3), t)


class WrongSlope(Sound):
    def entry_slope(self, v, x, t):
        return np.abs(v) >= 2 * t


class SlopeDividesByZero(Sound):
    def entry_slope(self, v, x, t):
        return (x + t * np.sign(x)) / v


class ReportsThoughExact(Sound):
    def prox(self, v, step):
        return replace(super().prox(v, step), reports=[Report("converged", 1, "newton")] * len(v))


class AveragesTheSteps(Sound):
    def unit_weighted_prox(self, v, t):
        return self.unit_prox(v, t.mean())


class CapsTheSpan(Sound):
    def unit_weighted_prox(self, v, t):
        return self.unit_prox(v, np.maximum(t, 1e-7 * t.max()))


class TakesTheFirstPointsSteps(Sound):
    def unit_weighted_prox(self, v, t):
        return self.unit_prox(v, t[0])


class SlopeIgnoresTheSteps(Sound):
    def unit_weighted_prox(self, v, t):
        return replace(self.unit_prox(v, t), derivative=self.unit_prox(v, 1.0).derivative)


class SparseIgnoresTheSteps(Set):
    base_traits = Trait.SET | Trait.EXACT | Trait.ARRAY_STEP

    def project(self, v):
        return build("l0_ball", k=1).prox(v, 1.0)


class VelocityDropsTheStep(Sound):
    def unit_prox(self, v, t):
        prox = super().unit_prox(v, t)
        return replace(prox, velocity=lambda: prox.derivative(prox.x - v))


class VelocityCancels(Sound):
    def unit_prox(self, v, t):
        prox = super().unit_prox(v, t)
        return replace(prox, velocity=lambda: prox.derivative(prox.x - v) / t)


class StopsHalfWay(Set):
    base_traits = Trait.SET | Trait.CONVEX | Trait.EXACT

    def project(self, v):
        return projection(np.maximum(v, v / 2))


class Masking(Set):
    base_traits = Trait.SET | Trait.CONVEX | Trait.EXACT
    takes_masks = True

    def project(self, v):
        return build("simplex").project(v)


class MaskIsOnlyALowNumber(Masking):
    def project(self, v):
        return super().project(np.maximum(v, -1e30))


class MaskedEntriesCount(Masking):
    def project(self, v):
        return build("simplex", total=v[0].size).project(v)


class Jumps(Sound):
    """Hard thresholding, for 0.8 times the count of non-zero entries: at a step of 2.5, 2 ties."""

    base_traits = Trait.ENTRYWISE | Trait.EXACT

    def entry_value(self, x):
        return 0.8 * (x != 0)

    def entry_prox(self, v, t):
        return np.where(v * v > 1.6 * t, v, 0.0)

    def unit_prox(self, v, t):
        return replace(super().unit_prox(v, t), unique=(v * v != 1.6 * t).all(axis=1))


class StaysInTheNearestWell(Jumps):
    def entry_prox(self, v, t):
        return v


class HidesItsTies(Jumps):
    def unit_prox(self, v, t):
        return replace(super().unit_prox(v, t), unique=True)


class BreaksTiesOutward(Jumps):
    def entry_prox(self, v, t):
        return np.where(v * v >= 1.6 * t, v, 0.0)


class HasNoTrait(Sound):
    """It is neither convex nor even, it couples its entries, and it has no gradient to speak of."""

    base_traits = Trait.SET | Trait.EXACT

    def entry_value(self, x):
        return np.where(x[..., :1] > 2, np.inf, -((x * x[..., :1]) ** 2) + x)

    def entry_prox(self, v, t):
        return np.minimum(v, 1.0)

    def gradient(self, x):
        return x


class ClaimsComplex(Sound):
    def entry_prox(self, v, t):
        return super().entry_prox(v, t) if np.isrealobj(v) else v


class NotExact(Sound):
    base_traits = Trait.LIGHT


FAULTS = [
    (SlightlyOff, "beats_every_rival"),
    (IgnoresTheWeight, "weight_multiplies_the_step"),
    (WeightZeroIsOne, "weight_zero_projects_on_the_domain"),
    (WrongValue, "value_matches_evaluate"),
    (Expands, "is_firmly_nonexpansive"),
    (MixesTheBatch, "batch_equals_its_rows"),
    (WritesToItsInput, "input_is_left_alone"),
    (AbsoluteTolerance, "units_do_not_matter"),
    (Overflows, "is_well_formed"),
    (ReportsThoughExact, "is_well_formed"),
    (WrongSlope, "derivative_matches_differences"),
    (SlopeDividesByZero, "derivative_is_a_jacobian"),
    (AveragesTheSteps, "array_step_gives_a_known_minimiser"),
    (CapsTheSpan, "array_step_gives_a_known_minimiser"),
    (TakesTheFirstPointsSteps, "array_step_in_a_batch"),
    (SlopeIgnoresTheSteps, "array_step_has_its_derivative"),
    (SparseIgnoresTheSteps, "array_step_beats_every_rival"),
    (VelocityDropsTheStep, "step_derivative_matches_differences"),
    (VelocityCancels, "step_derivative_has_its_limit"),
    (StopsHalfWay, "projection_is_idempotent"),
    (MaskIsOnlyALowNumber, "masks_leave_entries_out"),
    (MaskedEntriesCount, "masks_leave_entries_out"),
    (StaysInTheNearestWell, "no_scanned_point_is_better"),
    (HidesItsTies, "ties_are_owned_up_to"),
    (BreaksTiesOutward, "ties_are_owned_up_to"),
    (HasNoTrait, "traits_are_true"),
    (PartsDropTheWeight, "parts_add_up"),
    (PartsAreTooWide, "parts_add_up"),
    (FormIsSlightlyOff, "conic_form_gives_the_prox"),
    (FormSeesOnePoint, "conic_form_gives_the_prox"),
]


@pytest.mark.parametrize("check", CHECKS)
def test_the_sound_operator_passes(check):
    CHECKS[check](Subject(Declared, REQUEST))


@pytest.mark.parametrize(("operator", "check"), FAULTS)
def test_a_fault_is_caught(operator, check):
    with pytest.raises(AssertionError):
        CHECKS[check](Subject(operator, REQUEST))


def test_sound_masks_pass():
    CHECKS["masks_leave_entries_out"](Subject(Masking, REQUEST))


@pytest.mark.parametrize("check", ["no_scanned_point_is_better", "ties_are_owned_up_to"])
def test_sound_jumps_pass(check):
    CHECKS[check](Subject(Jumps, REQUEST))


def test_every_check_is_shown_a_fault():
    assert {check for _, check in FAULTS} | set(GEOMETRY_FAULTS) == set(CHECKS)


@pytest.mark.parametrize("trait", CLAIMS, ids=lambda trait: trait.name)
def test_a_false_trait_is_caught(trait):
    operators = {Trait.COMPLEX: ClaimsComplex, Trait.LIGHT: NotExact}
    with pytest.raises(AssertionError):
        CLAIMS[trait](Subject(operators.get(trait, HasNoTrait), REQUEST))
