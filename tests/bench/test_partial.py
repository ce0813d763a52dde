"""Benches that feed some of the inputs, or have too few detectors for the outputs."""

import io
import itertools

import numpy as np
import pytest
from benches import quick_bench, record, stored_keys
from hypothesis import given
from hypothesis import strategies as st

from lab_driver import bench, offline
from lab_driver.errors import InputError, InstrumentError, LabDriverWarning
from lab_driver.optics import transfer_error
from lab_driver.plans._schedule import placements_in_turn
from lab_driver.runs import Recording, read_documents
from lab_driver.simulators._drivers import SimulatedPlacement


def moved(modes, detectors, **sections):
    counter = {"channels": list(range(1, detectors + 1)), "move_detectors": True}
    content = quick_bench(modes, counter=counter, **sections)
    content["measurement"] |= {"calibrate": False, "dwell_s": 8, "singles_s": 8}
    return content


def true_error(result, table):
    return transfer_error(result.matrix, table.matrix[np.ix_(result.outputs, result.inputs)])


@given(st.permutations(range(12)), st.integers(3, 12), st.integers(2, 11))
def test_placements_tie_every_output_to_the_first_two(order, count, detectors):
    outputs, detectors = order[:count], min(detectors, count - 1)
    placements = placements_in_turn(outputs, detectors)
    assert {len(set(placement)) for placement in placements} == {detectors}
    together = {frozenset(p) for each in placements for p in itertools.combinations(each, 2)}
    assert all({a, b} in together for a in outputs[:2] for b in outputs if a != b)


def test_four_detectors_need_three_placements_for_eight_outputs():
    assert bench.load_bench(moved(8, 4)).wiring.placements == (
        (0, 1, 2, 3),
        (0, 1, 4, 5),
        (0, 1, 6, 7),
    )


@pytest.mark.parametrize(
    "protocol", ["two-photon", pytest.param("scattershot", marks=pytest.mark.slow)]
)
def test_some_inputs_and_outputs_keep_the_device_s_numbers(tmp_path, protocol):
    content = quick_bench(6, inputs=[2, 3, 5], outputs=[6, 1, 3, 4], scattershot={"dwell_s": 60})
    content["measurement"] |= {"dwell_s": 8, "singles_s": 8}
    with bench.Bench(content, protocol=protocol) as lab:
        result = bench.characterize(lab, tmp_path).result
    assert (result.inputs, result.outputs, result.unitary) == ((1, 2, 4), (0, 2, 3, 5), None)
    assert result.model_fits and true_error(result, lab.table) < min(4 * result.whole_error, 0.06)
    singles = Recording.replay(read_documents(tmp_path)).measurements().singles[0]
    assert np.isnan(singles.counts[0]).tolist() == [False, True, False, False, True, False]


def test_the_operator_moves_the_detectors_and_a_resumed_run_asks_again(
    tmp_path, monkeypatch, capsys
):
    content = moved(6, 4, inputs=[1, 2, 3], router={"driver": "manual"})
    forecast = bench.dry_run(content)
    monkeypatch.setattr("sys.stdin", io.StringIO("\n" * 10))
    with pytest.raises(InstrumentError, match="needs an operator"):
        bench.characterize(content, tmp_path)
    asked = capsys.readouterr().err
    assert "output 5 of the interferometer to detector 3 (channel 3)" in asked
    assert asked.count("to detector 1 ") == 1 and "in order" not in asked
    before = stored_keys(tmp_path)

    monkeypatch.setattr("sys.stdin", io.StringIO("\n" * 100))
    with bench.Bench(content) as lab:
        result = bench.characterize(lab, tmp_path, resume=True).result
    assert "to detector 1 " in capsys.readouterr().err
    recording = Recording.replay(read_documents(tmp_path))
    keys = [point.key for point in recording.points]
    assert keys[: len(before)] == before and len(set(keys)) == len(keys)
    assert len(keys) == pytest.approx(forecast.points, rel=0.15)
    assert {tuple(s.detectors) for s in recording.measurements().singles} == {
        (0, 1, 2, 3, -1, -1),
        (0, 1, -1, -1, 2, 3),
    }
    assert result.matrix.shape == (6, 3) and result.model_fits
    assert true_error(result, lab.table) < min(4 * result.whole_error, 0.03)
    assert offline.analyze(tmp_path).result.matrix == pytest.approx(result.matrix)
    with pytest.raises(InputError, match=r"inputs\[3\] was 3 and is now 4"):
        bench.characterize(content | {"inputs": [1, 2, 4]}, tmp_path, resume=True)


def test_a_detector_that_was_not_moved_is_named(monkeypatch):
    route = SimulatedPlacement.route
    monkeypatch.setattr(
        SimulatedPlacement, "route", lambda self, outputs, cancel: route(self, [*outputs[:3], "4"])
    )
    with pytest.warns(LabDriverWarning):
        (warning,) = record(moved(6, 4, inputs=[1, 2]))[0].warnings
    assert warning.startswith("detector 4 sees the same at output 6 as at output 4")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("protocol", "modes", "detectors"),
    [("two-photon", 8, 4), ("two-photon", 4, 2), ("scattershot", 4, 3)],
)
def test_moved_detectors_give_the_whole_device(tmp_path, protocol, modes, detectors):
    content = moved(modes, detectors, scattershot={"dwell_s": 60})
    with bench.Bench(content, protocol=protocol) as lab:
        result = bench.characterize(lab, tmp_path).result
    assert result.matrix.shape == (modes, modes) and result.model_fits
    assert not any("no dip" in warning or "not moved" in warning for warning in result.warnings)
    assert true_error(result, lab.table) < min(4 * result.whole_error, 0.05)


@pytest.mark.slow
def test_a_target_error_is_reached_with_moved_detectors(tmp_path):
    with bench.Bench(moved(5, 4, inputs=[1, 3, 4])) as lab:
        result = bench.characterize(lab, tmp_path, target_error=0.003).result
    assert result.error < 0.003 and true_error(result, lab.table) < 4 * result.whole_error


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"inputs": [1]}, "inputs must list two or more different ports from 1 to 4"),
        ({"inputs": []}, "inputs must list two or more"),
        ({"outputs": [1, 5]}, "outputs must list two or more different ports from 1 to 4"),
        ({"outputs": [1, 2, 2]}, "outputs must list"),
        ({"inputs": [0, 1]}, r"inputs\[1\]: must be greater than or equal to 1"),
        ({"counter": {"channels": [1, 2, 3]}}, "name the outputs or set counter.move_detectors"),
        ({"counter": {"move_detectors": True}}, "move_detectors needs counter.channels"),
        ({"counter": {"placements": [[1, 2], [1, 5]]}}, r"\[1, 5\] must list 2 different outputs"),
        ({"counter": {"placements": [[1, 2], [1, 2]]}}, "listed twice"),
        ({"counter": {"placements": [[1, 2], [3, 4]]}}, "nothing ties output 3 to output 1"),
        ({"inputs": [1, 2], "analysis": {"model": "unitary"}}, "needs all inputs and outputs"),
        (
            {"outputs": [1, 2], "analysis": {"method": "stepwise"}},
            "a detector and a fibre for each",
        ),
        ({"inputs": [1, 2], "scattershot": {"herald_channels": [5]}}, "must list 2 channels"),
    ],
)
def test_a_mistake_in_the_ports_is_named(keys, message):
    with pytest.raises(InputError, match=message):
        bench.load_bench(quick_bench(4, **keys))


def test_the_bench_file_chooses_the_model(tmp_path):
    result = bench.characterize(quick_bench(analysis={"model": "lossy"}), tmp_path).result
    assert result.model.kind == offline.analyze(tmp_path).result.model.kind == "lossy"
