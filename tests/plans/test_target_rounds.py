"""The rounds of a target error, on a bench whose flaws set a floor."""

from itertools import pairwise
from types import SimpleNamespace

import pytest
from benches import quick_bench
from bluesky import Msg
from hypothesis import given
from hypothesis import strategies as st

from lab_driver.bench import Bench, characterize
from lab_driver.characterization._design import Visit
from lab_driver.optics import transfer_error
from lab_driver.plans._by_hand_stubs import at_few_routes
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


@given(
    st.dictionaries(st.sampled_from("abcdef"), st.floats(0.1, 1e4), min_size=1),
    st.sampled_from("abcdefg"),
    st.integers(-1, 4),
    st.booleans(),
)
def test_no_round_by_hand_takes_more_moves_or_time_than_are_left(wanted, here, moves, together):
    visits = [Visit((route,), 0.0, seconds) for route, seconds in [*wanted.items()] * 2]
    made = at_few_routes(visits, lambda visit: visit.inputs, (here,), 5e3, moves, together)
    routes = [(here,), *(visit.inputs for visit in made)]
    assert sum(a != b for a, b in pairwise(routes)) <= max(moves, 0)
    assert sum(visit.duration_s for visit in made) <= 5e3 + 1e-6
    assert made or moves <= 0
