import pytest
from benches import quick_bench

from lab_driver.bench import Bench, characterize
from lab_driver.errors import LabDriverWarning
from lab_driver.optics import frobenius_error
from lab_driver.runs import Recording


def test_a_run_goes_on_until_its_error_bars_reach_the_target(tmp_path):
    recording = Recording()
    with Bench(quick_bench(3)) as bench:
        result = characterize(bench, tmp_path, target_error=7e-4, callbacks=[recording]).result
        assert frobenius_error(result.unitary, bench.table.unitary) < 3 * 7e-4
    assert 4e-4 < result.error <= 7e-4
    assert any("round" in point.key for point in recording.points)


def test_a_time_budget_ends_it_with_a_warning(tmp_path):
    recording, goals = Recording(), {"target_error": 1e-6, "time_budget_s": 500}
    with pytest.warns(LabDriverWarning, match="not reached"):
        result = characterize(quick_bench(3), tmp_path, callbacks=[recording], **goals).result
    assert 400 < sum(point.duration_s for point in recording.points) <= 500
    assert any("not reached" in warning for warning in result.warnings)
