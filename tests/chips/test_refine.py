import numpy as np
import pytest

from lab_driver.characterization import _internal
from lab_driver.chips import Actuator, ChipLayout, refine
from lab_driver.chips._chip import nominal_chip
from lab_driver.errors import LabDriverWarning
from lab_driver.optics import fidelity, haar_unitary
from lab_driver.simulators import simulate_counts

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(scope="module")
def drifted():
    """A chip, its drives, and the matrix and counts that they give when each is off by 1 mW."""
    layout = ChipLayout.named("reck", 3)
    heaters = tuple(Actuator(p.name, "mw", 100) for p in layout.parts if p.kind == "phase")
    chip = nominal_chip(layout, heaters, 0.08)
    drive = chip.settings(haar_unitary(3, 1))
    true = chip.matrix({name: mw + 1 for name, mw in drive.items()})
    return chip, drive, true, simulate_counts(true, seed=0)


def test_a_run_corrects_the_chip(drifted):
    chip, drive, true, counts = drifted
    before, after = (
        1 - fidelity(c.matrix(drive), true, lossy=True) for c in (chip, refine(chip, counts, drive))
    )
    assert after < before / 10


def test_a_fit_that_is_cut_short_says_so(drifted, monkeypatch):
    chip, drive, _, counts = drifted
    fit = _internal.MeasuredParts.fit
    monkeypatch.setattr(
        _internal.MeasuredParts,
        "fit",
        lambda *arguments: [each._replace(converged=False) for each in fit(*arguments)],
    )
    with pytest.warns(LabDriverWarning, match="did not converge"):
        refine(chip, counts, drive)


def test_a_run_at_other_drives_is_not_taken_in_silence(drifted):
    chip, _, _, counts = drifted
    with pytest.warns(LabDriverWarning, match="no small correction"):
        refine(chip, counts, chip.settings(np.eye(3)))
