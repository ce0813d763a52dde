"""Two polarizations on each path, reached through waveplates."""

import io
import json
import tomllib
from dataclasses import replace

import numpy as np
import pytest
from benches import QUICK, quick_bench, record, stored_keys, with_plates

from lab_driver import bench, formats
from lab_driver.bench._jobs.engine import run_plan
from lab_driver.errors import InputError, RunError
from lab_driver.optics import frobenius_error, haar_unitary
from lab_driver.runs import Recording, Setting
from lab_driver.simulators import SimulatedCounter, SimulatedPatternCounter, SimulatedTagger

ERRORS = {"plate_zero_error_deg": 1.0, "retardance_error": 0.01}
LOSSLESS = {"port_transmission": [1, 1], "detector_efficiency": [1, 1], "dark_rate_hz": 0}


def polarized(modes=4, outer="qwp", analyser="splitter", **simulation):
    content = quick_bench(modes, internal=2, simulation=simulation)
    content["measurement"]["calibrate"] = False
    return with_plates(content, outer, analyser)


def powers(block, table):
    """What each detector should see, by the engine's plates with the table's hidden errors."""

    def jones(beam):
        plates = [
            replace(
                plate,
                angle_rad=plate.angle_rad - np.radians(table.plates.errors[plate.name][0]),
                retardance_rad=plate.retardance_rad * (1 + table.plates.errors[plate.name][1]),
            )
            for plate in beam.plates
        ]
        return replace(beam, plates=plates).jones

    (source,) = block.optics.sources
    leaving = table.matrix[:, 2 * source.path : 2 * source.path + 2] @ jones(source)[:, source.axis]
    return np.array(
        [
            abs(jones(d)[d.axis] @ leaving[2 * d.path : 2 * d.path + 2]) ** 2
            * table.output_transmission[d.path]
            * table.detector_efficiency[k]
            for k, d in enumerate(block.optics.detectors)
        ]
    )


def true_error(result, table):
    return frobenius_error(result.matrix, table.matrix, internal=2)


def misfit(measurements, table):
    """χ² for each degree of freedom of all singles, each setting at its own brightness."""
    total = freedom = 0
    for block in measurements.singles:
        counts, background = block.counts.sum(0), block.background.sum(0)
        shares = powers(block, table)
        expected = shares / shares.sum() * (counts - background).sum() + background
        total += ((counts - expected) ** 2 / (expected + 1)).sum()
        freedom += len(counts) - 1
    return total / freedom


@pytest.mark.parametrize(
    ("outer", "analyser", "protocol"),
    [
        ("qwp", "splitter", "two-photon"),
        pytest.param("hwp", "polarizer", "scattershot", marks=pytest.mark.slow),
    ],
)
def test_the_engine_is_told_the_state_that_each_count_saw(outer, analyser, protocol):
    content = polarized(4, outer, analyser, pair_probability=0.0005, **ERRORS)
    content["rotators"]["input1_a"]["zero_deg"] = 17.0
    content["scattershot"] = {"sweeps": 1, "dwell_s": 1000.0}
    recording, table = record(content, protocol)
    measurements = recording.measurements()
    assert (measurements.modes, measurements.internal, recording.warnings) == (4, 2, [])
    assert 0.6 < misfit(measurements, table) < 1.5
    table.interferometer = table.unitary.conj
    assert misfit(measurements, table) > 100
    for block in (*measurements.singles, *measurements.scans):
        assert block.duration_s.min() > 0
        states = table.wiring.states_of(block)
        assert any(dict(p.setting.states).items() >= states.items() for p in recording.points)


def test_a_setting_that_darkens_every_detector_is_no_fault():
    recording, _ = record(polarized(4, "hwp", "polarizer", unitary="identity:4"))
    light = [(s.counts - s.background).sum() for s in recording.measurements().singles]
    assert min(light) < 30 < 5000 < max(light)
    assert recording.warnings == []


def test_a_plate_that_was_turned_behind_the_plan_s_back_voids_the_point():
    with bench.Bench(polarized()) as lab:
        plate, recording = lab.device("output1_a"), Recording()

        def meddle(name, document):
            if name == "event" and len(recording.points) == 60:
                plate.move(plate.position + 10)

        run_plan(lab.procedure.plan(lab, bench.Request()), [recording, meddle])
    (warning,) = recording.warnings
    assert warning.startswith("1 stored points are left out, first because output1_a reads")


def turn(lab, setting):
    lab.table.route(setting.route)
    for name, angle in setting.states:
        lab.device(name).move(angle)


@pytest.mark.parametrize("leak", [0.0, 0.02])
def test_every_counter_follows_malus_s_law_through_a_leaking_splitter(leak):
    content = polarized(
        outer="hwp", unitary="identity:4", polarizer_leak=leak, dead_time_ps=0, **LOSSLESS
    )
    with bench.Bench(content) as lab:
        # The half-wave plate turns H by 30°, and both quarter-wave plates lie along that.
        turn(lab, Setting.of("1", {"input1_a": 15, "input1_b": 30, "output1_a": 30}))
        table, passed = lab.table, np.cos(np.radians(30)) ** 2
        tags = np.concatenate(
            [b.channels for b in SimulatedTagger(table, heralded=False).stream(1)]
        )
        found = [
            SimulatedCounter(table).acquire(1.0).singles,
            np.bincount(tags, minlength=5)[1:],
            SimulatedPatternCounter(table).acquire(1.0).singles[:4],
        ]
    for counts in found:
        assert counts[2:].sum() == 0
        expected = passed * (1 - leak) + (1 - passed) * leak
        assert counts[0] / counts.sum() == pytest.approx(expected, abs=0.003)


def test_photons_of_opposite_polarization_do_not_interfere():
    content = polarized(outer="hwp", gamma=1, zero_spread_fs=0, **LOSSLESS)
    with bench.Bench(content) as lab:
        table, across = lab.table, []
        table.interferometer = lambda: np.kron([[1, 1j], [1j, 1]], np.eye(2)) / np.sqrt(2)
        table.spectra = table.spectra[:1] * 2
        for angle in (0, 45):
            turn(lab, Setting.of("1,2", {"input2_a": angle}))
            counts = SimulatedCounter(table, window_ps=1).acquire(1.0)
            emitted = table.settings.pair_rate_hz * table.brightness() * 0.5**2
            across.append(counts.pairs[:2, 2:].sum() / emitted)
    assert across == pytest.approx([0, 0.5], abs=0.01)


def test_the_plates_of_a_path_only_device_are_set(tmp_path):
    rotators = {name: {"driver": "simulated", "plate": "hwp"} for name in ("a", "b", "c")}
    # Where they stand, the second plate makes its photon differ and the third blocks its output.
    rotators["b"]["zero_deg"], rotators["c"]["zero_deg"] = 30.0, 25.0
    inputs = [{"plates": ["a"]}, {"plates": ["b"], "angles_deg": [90]}, {}]
    outputs = [{"plates": ["c"], "analyser": "polarizer"}, {"analyser": "polarizer"}, {}]
    polarization = {"internal_modes": 1, "inputs": inputs, "outputs": outputs}
    with bench.Bench(quick_bench(rotators=rotators, polarization=polarization)) as lab:
        result = bench.characterize(lab, tmp_path).result
        assert [lab.device(name).position % 180 for name in "abc"] == [0, 90, 0]
        assert frobenius_error(result.unitary, lab.table.unitary) < 0.03
    assert result.model_fits and result.gamma.value == pytest.approx(0.95, abs=0.02)


def edited(content, path, value):
    *parents, last = path
    place = content
    for key in parents:
        place = place[key]
    place[last] = value
    return content


@pytest.mark.parametrize(
    ("path", "value", "message"),
    [
        (["modes"], 5, "modes must be even and at least 4"),
        (["modes"], 6, r"polarization.inputs must have 3 entries"),
        (["inputs"], [2, 1], "every path is measured at once"),
        (["rotators", "input1_a", "plate"], None, 'rotators.input1_a needs plate = "hwp"'),
        (["polarization", "inputs", 1, "plates"], ["x"], r"inputs\[2\]: there is no \[rotators.x"),
        (["polarization", "inputs", 1, "plates"], ["input1_a"], r"is in polarization.inputs\[1\]"),
        (["polarization", "inputs", 1, "plates"], [], "V is never measured"),
        (["polarization", "inputs", 1, "angles_deg"], [0, 0], "the plan chooses the angles"),
        (["polarization", "outputs", 0, "analyser"], None, r"outputs\[1\]: say how it is analysed"),
        (["polarization", "outputs", 0, "analyzer"], "splitter", "did you mean 'analyser'"),
        (["counter", "channels"], [1, 2], "4 channels, one for each detector, H before V"),
    ],
)
def test_a_mistake_in_the_plates_is_named(path, value, message):
    with pytest.raises(InputError, match=message):
        bench.load_bench(edited(polarized(), path, value))


def test_init_writes_the_plates_and_a_dry_run_counts_their_settings(cli):
    assert cli("init", "b.toml", "--internal", 2, "--programmable", "spatial-internal").code == 0
    assert cli("check", "b.toml").code == 0
    # Dark counts and the reference splitter; 24 settings of each path; a search and four scans.
    points = (30 + 33 + 41) + 2 * 24 + 33 + 4 * 11
    assert cli("characterize", "b.toml", "--dry-run", "--json").json["points"] == points
    for job in (["calibrate", "b.toml"], ["three-photon", "b.toml", "haar:4:1"]):
        refused = cli(*job)
        assert refused.code == 2 and "a fibre and a detector for every mode" in refused.err


@pytest.mark.slow
def test_the_table_carries_polarization_behind_the_wires():
    content = bench.wired_bench(4, internal=2, measurement=QUICK | {"calibrate": False})
    content["simulation"] |= ERRORS
    with bench.EmulatedBench(content) as served:
        recording = record(served.content)[0]
    assert 0.6 < misfit(recording.measurements(), served.table) < 1.5
    result = recording.analyze(bootstrap=0)
    assert true_error(result, served.table) < 2 * result.whole_error < 0.1


def test_the_demo_finds_the_matrix_and_not_its_conjugate(cli):
    import h5py

    found = cli("demo", "--modes", 4, "--internal", 2, "--out", "run", "--json").json
    matrix, truth = (
        np.array(found[k]["real"]) + 1j * np.array(found[k]["imag"]) for k in ("matrix", "truth")
    )
    assert found["internal"] == formats.load_result("run").internal == 2 and found["model_fits"]
    assert np.linalg.norm(matrix - truth) < 0.02
    with bench.Bench("run/bench.toml") as lab:
        assert frobenius_error(matrix, lab.table.matrix, internal=2) < 0.02
    assert "cannot say how the waveplates stood" in cli("export", "run", "tables").err
    assert cli("export", "run", "all.nxs").code == 0
    with h5py.File("all.nxs") as file:
        (source,) = json.loads(file["entry/singles_2/optics"][()])["sources"]
    assert (source["path"], source["plates"][0]["name"]) == (2, "input2_a")


@pytest.mark.slow
@pytest.mark.parametrize("protocol", ["two-photon", "scattershot"])
def test_a_run_towards_a_target_is_cut_off_and_resumed(tmp_path, protocol):
    content, events = polarized(**ERRORS), []

    def cut_off(name, document):
        events.append(name)
        if len(events) == 110:
            raise RunError("cut off")

    goal = {"protocol": protocol, "target_error": 0.004}
    with pytest.raises(RunError, match="cut off"):
        bench.characterize(content, tmp_path, callbacks=[cut_off], **goal)
    with bench.Bench(content, protocol=protocol) as lab:
        result = bench.characterize(lab, tmp_path, resume=True).result
    keys = stored_keys(tmp_path)
    assert len(set(keys)) == len(keys)
    assert 0.002 < result.error < 0.004 and true_error(result, lab.table) < 2 * result.whole_error


@pytest.mark.slow
def test_refining_through_waveplates_also_mends_the_phases_between_h_and_v(tmp_path):
    file = bench.write_bench_file(tmp_path / "b.toml", programmable="spatial-internal", internal=2)
    content, target = tomllib.loads(file.read_text("utf-8")), haar_unitary(4, 1)
    content["measurement"] |= {"calibrate": False, "singles_s": 5, "dwell_s": 4}
    with bench.Bench(content) as lab:
        done = bench.program(lab, target, tmp_path / "run", refine=3)
        error = frobenius_error(lab.table.unitary, target, internal=2)
    first, *_, last = done.verifications
    assert 0.9 < first.fidelity < 0.999 < last.fidelity
    assert error < 0.1 * np.sqrt(8 * (1 - first.fidelity))


@pytest.mark.slow
def test_an_operator_plugs_in_paths_and_is_not_doubted(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("sys.stdin", io.StringIO("\n" * 20))
    content = quick_bench(6, internal=2, router={"driver": "manual"}, simulation=ERRORS)
    forecast = bench.dry_run(content)
    with bench.Bench(content) as lab:
        result = bench.characterize(lab, tmp_path).result
    asked = capsys.readouterr().err
    assert asked.count("Press Enter") == forecast.replugs and "input 4" not in asked
    assert result.warnings == () and true_error(result, lab.table) < 2 * result.whole_error
