import tomllib
from pathlib import Path

import numpy as np
import pytest
import tomli_w
from benches import FLAWS, programmable_bench
from documents import Collector

from lab_driver import chips
from lab_driver.bench import (
    Bench,
    EmulatedBench,
    calibrate,
    learn,
    program,
    wired_bench,
    write_bench_file,
)
from lab_driver.errors import InputError, LabDriverWarning, RunError
from lab_driver.formats import load_chip, read_readings
from lab_driver.optics import fidelity, haar_unitary
from lab_driver.runs import load_measurements, read_documents

SAMPLES = Path(__file__).parents[1] / "samples"
WARM = FLAWS | {"static_phase_error_rad": 3, "heater_slope_error": 0.05, "heater_crosstalk": 0.04}
WARM |= {"heater_nonlinearity": 0.05, "reflectivity_error": 0.01}
TARGET = haar_unitary(3, 1)


def warm_bench(modes=3, scheme="clements", by_power=False, **simulation):
    content = programmable_bench(modes, scheme, **WARM | simulation)
    if by_power:
        content["power_meters"] = [{"driver": "simulated"}]
        content["measurement"]["singles"] = "power"
    return content


def infidelity(bench, target=TARGET):
    return 1 - fidelity(bench.table.unitary, target)


def powers_in(folder):
    events = (doc["data"] for name, doc in read_documents(folder) if name == "event")
    return np.array(
        [data["heater_bank_power_mw"] for data in events if "heater_bank_power_mw" in data]
    )


def test_a_warm_chip_is_learnt_within_its_limits_and_set_blind(tmp_path):
    content, documents = warm_bench(heater_settling_s=10), Collector()
    content["programming"] |= {"max_total_mw": 400}
    content["programming"]["heater"]["settle_s"] = 100
    with Bench(content) as bench:
        learnt = learn(bench, tmp_path / "learn", callbacks=[documents])
        assert not any(h.power_mw.get() for h in bench.heater_bank.heaters)
        done = program(bench, TARGET, tmp_path / "set", chip=learnt.file, callbacks=[documents])
        assert infidelity(bench) < 1e-4
        assert 1 - done.expected_fidelity == pytest.approx(infidelity(bench), abs=5e-5)
        assert bench.actuators["c2_theta"].power_mw.get() == pytest.approx(
            done.settings["c2_theta"]
        )
    documents.validate()
    powers = powers_in(tmp_path / "learn")
    assert (
        len(powers)
        == 1 + len(read_readings(tmp_path / "learn"))
        == 1 + learnt.chip.quality.readings
    )
    assert 350 < powers.sum(axis=1).max() <= 400 and powers.max() <= 128
    assert learnt.report.read_text(encoding="utf-8").count("<svg") == 5


@pytest.mark.slow
def test_readings_that_do_not_wait_for_the_heaters_are_not_trusted(tmp_path):
    with Bench(warm_bench(heater_settling_s=1.5)) as bench:
        with pytest.warns(LabDriverWarning, match=r"had not settled: [34]\.\d%"):
            chip = learn(bench, tmp_path / "learn", readings=200).chip
        done = program(bench, TARGET, tmp_path / "set", chip=chip)
        bench.table.advance(100)
        assert 1 - done.expected_fidelity > infidelity(bench) / 2


@pytest.mark.slow
@pytest.mark.parametrize("by_power", [False, True])
def test_learning_resumes_and_follows_a_drift(tmp_path, by_power):
    def interrupt(name, document):
        if name == "event" and document["seq_num"] == 120:
            raise RunError("a fuse has blown")

    with Bench(warm_bench(by_power=by_power)) as bench:
        with pytest.raises(RunError, match=r"(?s)heaters off.*--resume"):
            learn(bench, tmp_path / "a", readings=300, seed=3, callbacks=[interrupt])
        parts = [p._replace(reflectivity=0.4) for p in chips.ChipLayout.named("reck", 3).parts]
        with pytest.raises(InputError, match="another chip or layout"):
            learn(bench, tmp_path / "a", resume=True, layout=chips.ChipLayout(3, parts))
        learnt = learn(bench, tmp_path / "a", resume=True)
        assert len(powers_in(tmp_path / "a")) == 301
        for name, error in bench.table.interferometer.errors.items():
            error[0] += 0.2 * name.endswith("theta")
        program(bench, TARGET, tmp_path / "stale", chip=learnt.chip)
        assert infidelity(bench) > 0.003
        updated = learn(bench, tmp_path / "b", previous=tmp_path / "a")
        program(bench, TARGET, tmp_path / "fresh", chip=updated.file)
        assert infidelity(bench) < 1e-4
    assert len(read_readings(tmp_path / "b")) == 30


@pytest.mark.slow
def test_two_photon_runs_refine_a_chip_and_the_file_keeps_it(tmp_path):
    with Bench(warm_bench()) as bench:
        learnt = learn(bench, tmp_path / "learn")
        for name, error in bench.table.interferometer.errors.items():
            error[0] += 0.1 * name.endswith(("theta", "phi"))
        done = program(bench, TARGET, tmp_path / "refine", chip=learnt.file, refine=2)
        assert 1 - done.verifications[0].fidelity > 1e-3 > 10 * infidelity(bench)
        program(bench, TARGET, tmp_path / "again", chip=done.chip)
        assert infidelity(bench) < 1e-4
        first = done.verifications[0]
        chip = chips.refine(learnt.chip, load_measurements(first.outcome.run), first.settings)
        program(bench, other := haar_unitary(3, 7), tmp_path / "other", chip=chip)
        assert infidelity(bench, other) < 2e-4


@pytest.mark.slow
def test_calibrating_survives_crosstalk_and_says_what_it_leaves_out(tmp_path):
    with Bench(warm_bench(4)) as bench:
        with pytest.warns(LabDriverWarning, match="program with the learnt chip"):
            _, path = calibrate(bench, tmp_path / "fringes")
        program(bench, target := haar_unitary(4, 0), tmp_path / "chip", chip=tmp_path / "fringes")
        assert infidelity(bench, target) < 1e-4
        bench.use_calibration(path)
        program(bench, target, tmp_path / "lines")
        assert infidelity(bench, target) < 0.05


@pytest.mark.slow
def test_a_bench_with_its_own_parts(tmp_path):
    content = warm_bench(by_power=True)
    phases = {name: {"heaters": "bank", "channel": k} for k, name in enumerate(("top", "bottom"))}
    content["programming"] |= {"scheme": "custom", "phases": phases}
    content["programming"]["layout_file"] = str(SAMPLES / "layout-1.toml")
    with Bench(content) as bench:
        with pytest.raises(InputError, match="run learn first"):
            program(bench, TARGET, dry_run=True)
        bench.heater_bank.set([30, 60]).wait()
        target = bench.table.unitary
        program(bench, target, tmp_path / "set", chip=learn(bench, tmp_path / "learn").chip)
        assert infidelity(bench, target) < 1e-4


@pytest.mark.slow
def test_learning_behind_the_wires(tmp_path):
    programming = programmable_bench(2, "reck")["programming"]
    heaters = {"bank": {"driver": "q8iv", "resource": "COM90"}}
    content = wired_bench(2, programming=programming, heaters=heaters)
    content["simulation"] = content.get("simulation", {}) | WARM
    with EmulatedBench(content, transport="tcp") as served:
        chip = learn(served.content, tmp_path / "learn", readings=40).chip
        program(served.content, target := haar_unitary(2, 3), tmp_path / "set", chip=chip)
        assert 1 - fidelity(served.table.unitary, target) < 1e-3


@pytest.mark.parametrize("job", [learn, calibrate])
def test_a_bench_with_two_polarizations_at_a_port_is_refused_before_a_run(job, tmp_path):
    bench = write_bench_file(tmp_path / "b.toml", programmable="spatial-internal", internal=2)
    with pytest.raises(InputError, match="two polarizations"):
        job(bench, tmp_path / "run")
    assert not (tmp_path / "run").exists()


def test_a_bank_refuses_as_a_whole_and_cools_before_it_heats():
    content = warm_bench(2)
    content["programming"]["max_total_mw"] = 150
    with Bench(content) as bench:
        bank, driver, totals = bench.heater_bank, bench.driver("bank"), []
        for powers, message in (([0, 129, 0, 0], "c1_theta"), ([80, 80, 0, 0], "in all")):
            with pytest.raises(InputError, match=message):
                bank.set(powers)
        bank.set([0, 0, 20, 120]).wait()
        apply = driver.apply
        driver.apply = lambda *a: (apply(*a), totals.append(sum(map(driver.warmth_mw, range(4)))))
        bank.set([120, 20, 0, 0]).wait()
    assert max(totals) == pytest.approx(140)
    assert bank.power_mw.get() == pytest.approx([120, 20, 0, 0])


def test_the_table_s_heaters_warm_their_neighbours_bend_and_settle():
    flaws = {"heater_crosstalk": 0.1, "heater_nonlinearity": 0.1, "heater_settling_s": 2}
    with Bench(programmable_bench(2, "reck", **flaws)) as bench:

        def theta(powers, wait_s):
            bench.heater_bank.set(powers).wait()
            bench.table.advance(wait_s)
            return 2 * np.arcsin(abs(bench.table.unitary[0, 0]))

        heating = 0.08 * 30 * (1 - np.exp(-1))
        assert theta([0, 30, 0, 0], 2) == pytest.approx(heating * (1 + 0.1 * heating / (2 * np.pi)))
        assert theta([30, 0, 0, 0], 100) == pytest.approx(0.1 * 2.4 * 1.04, rel=0.26)


def test_the_command_on_a_table(cli, tmp_path):
    layout, readings = SAMPLES / "layout-1.toml", SAMPLES / "readings.csv"
    found = cli("learn", readings, "--layout", layout, "--out", "chip", "--json").json
    assert found["held_out_rms"] == load_chip("chip/chip.json").held_out_rms < 0.003
    assert (
        "chip-2.json" in cli("learn", readings, "--update", "--chip", "chip", "--out", "chip").out
    )
    for words, message in (
        ((readings, "--layout", "clements"), "no phase or plate 'top'"),
        ((readings, "--layout", "clemens"), "no file, nor clements"),
        ((readings, "--update"), "name the chip"),
        ((readings, "--resume"), "for a bench file"),
    ):
        refused = cli("learn", *words)
        assert (refused.code, message in refused.err) == (2, True), refused.err


@pytest.mark.slow
def test_the_commands_on_a_bench(cli, tmp_path):
    (tmp_path / "b.toml").write_text(tomli_w.dumps(warm_bench(2)))
    assert cli("learn", "b.toml", "--out", "chip", "--json").json["held_out_rms"] < 0.003
    content = tomllib.loads((tmp_path / "b.toml").read_text())
    content["programming"]["chip"] = "chip/chip.json"
    (tmp_path / "b.toml").write_text(tomli_w.dumps(content))
    dry = cli("program", "b.toml", "hadamard:2", "--dry-run", "--json")
    assert dry.json["expected_fidelity"] > 0.9999 and "fidelity to expect" in dry.err
    assert cli("learn", "b.toml", "--update", "--out", "later").code == 0
    content["programming"]["heater"]["max_voltage_v"] = 0.1
    (tmp_path / "b.toml").write_text(tomli_w.dumps(content))
    assert "heaters' limits" in cli("program", "b.toml", "haar:2:1", "--dry-run").err
    wrong = cli("program", "b.toml", "hadamard:2", "--chip", SAMPLES / "chip-1.json")
    assert (wrong.code, "this bench is not" in wrong.err) == (2, True)
