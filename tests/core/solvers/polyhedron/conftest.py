import pytest

from proxserve.core.solvers.polyhedron import solver


@pytest.fixture
def without_daqp(monkeypatch):
    """As for a problem too large for it, or on which it fails."""
    monkeypatch.setattr(solver, "suits_daqp", lambda *_, **__: False)


@pytest.fixture(params=["with DAQP", "without DAQP"])
def either_way(request):
    if request.param == "without DAQP":
        request.getfixturevalue("without_daqp")
