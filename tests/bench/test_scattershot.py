import json
from dataclasses import replace

import numpy as np
import pytest
from benches import quick_bench, stop_after, stored_keys
from documents import Collector

from lab_driver.bench import Bench, analyze, characterize, dry_run
from lab_driver.characterization import analyze as fit
from lab_driver.errors import InputError, RunError
from lab_driver.formats import read_tags
from lab_driver.optics import frobenius_error
from lab_driver.runs import Recording
from lab_driver.runs._scattershot import bias_bound
from lab_driver.timetags import count_patterns


def heralded(modes=3, scattershot=None, **sections):
    settings = {"sweeps": 2, "dwell_s": 5} | (scattershot or {})
    return Bench(quick_bench(modes, scattershot=settings, **sections), protocol="scattershot")


@pytest.mark.parametrize("modes", [2, 3, 5])
def test_the_matrix_is_recovered_and_a_replay_gives_the_same(modes, tmp_path):
    documents = Collector()
    with heralded(modes) as bench:
        result = characterize(bench, tmp_path, callbacks=[documents]).result
        assert frobenius_error(result.unitary, bench.table.unitary) < 3 * result.error + 0.003
    documents.validate()
    assert result.model_fits
    np.testing.assert_array_equal(analyze(tmp_path).result.unitary, result.unitary)


def test_multi_pair_emission_is_corrected_bounded_and_warned_of(tmp_path):
    recording = Recording()
    with heralded(4, {"dwell_s": 80_000}, simulation={"pair_probability": 0.05}) as bench:
        result, truth = (
            characterize(bench, tmp_path, callbacks=[recording]).result,
            bench.table.unitary,
        )
    counts = recording.measurements()
    raw = replace(counts, singles=tuple(replace(s, background=None) for s in counts.singles))
    left = frobenius_error(result.unitary, truth)
    assert left < frobenius_error(fit(raw, bootstrap=0, model="unitary").unitary, truth) / 5
    assert left < bias_bound(recording.points)
    assert any("multi-pair" in warning for warning in result.warnings)


def test_a_run_stopped_in_its_first_sweep_is_usable_and_resumes(tmp_path):
    with heralded() as bench, pytest.raises(RunError, match="--resume"):
        characterize(bench, tmp_path, callbacks=[stop_after("/1.3")])
    assert frobenius_error(analyze(tmp_path).result.unitary, bench.table.unitary) < 0.05
    with heralded() as bench:
        characterize(bench, tmp_path, resume=True)
    keys = stored_keys(tmp_path)
    assert len(keys) == len(set(keys))


@pytest.mark.parametrize(("protocol", "target"), [("two-photon", 0.002), ("scattershot", 0.002)])
def test_a_target_error_is_reached_and_a_budget_is_kept(protocol, target, tmp_path):
    content, recording = quick_bench(3), Recording()
    result = characterize(content, tmp_path / "a", protocol=protocol, target_error=target).result
    assert target / 3 < result.error <= target
    goals = {"target_error": 1e-5, "time_budget_s": 300, "callbacks": [recording]}
    with pytest.warns(UserWarning, match="not reached"):
        characterize(content, tmp_path / "b", protocol=protocol, **goals)
    assert 250 < sum(point.duration_s for point in recording.points) <= 300


def test_a_source_whose_heralds_go_on_without_it_stops_the_run(tmp_path):
    def block(name, document):
        if name == "event" and document["seq_num"] == 40:
            bench.table.source_power[2] = 0

    with heralded() as bench, pytest.raises(RunError, match="source 3: it has gone dark"):
        characterize(bench, tmp_path, callbacks=[block])


def test_kept_tags_give_the_stored_patterns(tmp_path):
    simulation = {"tags": True, "pair_probability": 0.04, "collection": 1.0}
    settings = {"dwell_s": 0.01, "align_s": 0.003, "keep_tags": True, "sweeps": 1}
    documents = Collector()
    with heralded(2, settings, simulation=simulation) as bench:
        result = characterize(bench, tmp_path, callbacks=[documents]).result
        assert frobenius_error(result.unitary, bench.table.unitary) < 0.1
    data = documents.events()[-1]["data"]
    ((times, channels),) = read_tags(tmp_path / "tags" / data["counter_raw_file"])
    delays = dict(enumerate(data["counter_delays_ps"].tolist(), 1))
    patterns = count_patterns(times, channels, 1000, delays_ps=delays)
    assert {",".join(map(str, k)): n for k, n in patterns.items()} == json.loads(
        data["counter_patterns"]
    )


def test_a_bench_that_cannot_do_scattershot_is_refused():
    with pytest.raises(InputError, match="two delay stages"):
        dry_run(quick_bench(stages=[{"driver": "simulated"}]), protocol="scattershot")
    with pytest.raises(InputError, match="herald_channels must list 3"):
        heralded(3, {"herald_channels": [3, 4, 5]})
    assert dry_run(quick_bench(), protocol="scattershot").points > 50


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_the_demo_recovers_four_ports_from_tags(cli, seed):
    assert (
        cli("demo", "--protocol", "scattershot", "--seed", seed, "--json").json["true_error"] < 0.1
    )
