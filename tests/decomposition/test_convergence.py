"""A fit of the hardware that has not converged says so."""

import numpy as np
import pytest

from lab_driver.decomposition import _fringes, _hardware, _refine, decompose
from lab_driver.errors import LabDriverWarning
from lab_driver.optics import haar_unitary


def valley(x):
    """Rosenbrock's, whose floor is at (1, 1)."""
    yield np.array([10 * (x[1] - x[0] ** 2), 1 - x[0]]), np.array([[-20 * x[0], 10], [-1, 0]])


def test_running_out_of_steps_is_told_from_arriving():
    start, prior = np.array([-1.2, 1.0]), np.full(2, 1e-4)
    arrived = _hardware.least_squares(valley, start, prior, 200)
    assert (arrived.converged, arrived.x) == (True, pytest.approx([1, 1], abs=1e-4))
    assert not _hardware.least_squares(valley, start, prior, 5).converged


@pytest.fixture
def stalling(monkeypatch):
    def stalled(*arguments):
        return _hardware.least_squares(*arguments)._replace(converged=False)

    for module in (_fringes, _refine):
        monkeypatch.setattr(module, "least_squares", stalled)
    return decompose(haar_unitary(2, 0), "clements")


def test_refining_warns(stalling):
    refiner = _refine.Refiner(stalling.layout, stalling.unitary)
    with pytest.warns(LabDriverWarning, match="did not converge") as caught:
        refiner.correct(stalling.settings, stalling.unitary)
    assert len(caught) == 2


def test_calibrating_warns(stalling):
    counts = 1e6 * np.abs(stalling.unitary[None]) ** 2
    with pytest.warns(LabDriverWarning, match="fringes did not converge"):
        _fringes.fit_fringes(stalling.layout, [stalling.settings], {}, [""], counts)
