"""The rounds of a target error, on a bench whose flaws set a floor."""

from types import SimpleNamespace

import pytest
from benches import quick_bench
from bluesky import Msg

from lab_driver.bench import Bench, characterize
from lab_driver.optics import transfer_error
from lab_driver.plans._target_stubs import allow
from lab_driver.runs import load_measurements


def count_until_stopped(error_after, target):
    notes, rounds = [], []
    session = SimpleNamespace(
        counted_s=100.0, note=lambda text: notes.append(text) or [Msg("null")]
    )
    session.replugs = SimpleNamespace(by_hand=False)
    while True:
        design = SimpleNamespace(error=error_after(session.counted_s))
        with pytest.raises(StopIteration) as ended:
            step = allow(session, design, target, float("inf"), rounds)
            while True:
                next(step)
        if not ended.value.value:
            return session.counted_s, notes
        session.counted_s += ended.value.value


def test_counting_goes_on_while_noise_limits_the_error():
    counted_s, notes = count_until_stopped(lambda seconds: seconds**-0.5, 0.001)
    assert (counted_s > 1e6, notes) == (True, [])


def test_counting_ends_soon_at_a_floor_above_the_target():
    counted_s, (note,) = count_until_stopped(lambda seconds: (1 / seconds + 0.02**2) ** 0.5, 0.001)
    assert counted_s < 2e5
    assert "stopped helping" in note


@pytest.mark.slow
def test_each_round_has_its_own_couplings(tmp_path):
    with Bench(quick_bench(3, simulation={"seed": 1, "flaws": "ordinary"})) as bench:
        result = characterize(bench, tmp_path / "run", target_error=0.005).result
    assert result.model_fits
    assert transfer_error(result.matrix, bench.table.matrix) < 3 * result.whole_error
    assert len(load_measurements(tmp_path / "run").scans) > 3
