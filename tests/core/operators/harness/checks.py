"""Every check of a subject, by name."""

from tests.core.operators.harness.claims import traits_are_true, units_do_not_matter
from tests.core.operators.harness.declarations import conic_form_gives_the_prox, parts_add_up
from tests.core.operators.harness.geometry import IN_A_GEOMETRY
from tests.core.operators.harness.laws import AT_ANY_SCALE, AT_ORDINARY_SCALE
from tests.core.operators.harness.masks import masks_leave_entries_out
from tests.core.operators.harness.steps import STEP_CHECKS


def _over(law, cases):
    def check(subject):
        for case in getattr(subject, cases):
            law(subject, case)

    return check


CHECKS = {
    **{law.__name__: _over(law, "cases") for law in AT_ANY_SCALE},
    **{law.__name__: _over(law, "ordinary") for law in AT_ORDINARY_SCALE},
    **{check.__name__: check for check in STEP_CHECKS},
    **{check.__name__: check for check in IN_A_GEOMETRY},
    "traits_are_true": traits_are_true,
    "units_do_not_matter": units_do_not_matter,
    "masks_leave_entries_out": masks_leave_entries_out,
    "parts_add_up": parts_add_up,
    "conic_form_gives_the_prox": conic_form_gives_the_prox,
}
