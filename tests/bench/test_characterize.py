import json
import os
import signal
import subprocess
import sys
import time

import numpy as np
import pytest
import tomli_w
from benches import quick_bench, stored_keys
from scipy.linalg import block_diag

from lab_driver.bench import Bench, characterize, demo
from lab_driver.errors import InstrumentError, RunError
from lab_driver.optics import frobenius_error
from lab_driver.runs import LiveFigure, Recording


def matrix(content):
    return np.array(content["real"]) + 1j * np.array(content["imag"])


def save(path, content):
    path.write_text(tomli_w.dumps(content), encoding="utf-8")
    return path


def test_a_run_holds_everything_and_analyze_repeats_its_result(cli, tmp_path):
    content = quick_bench(analysis={"bootstrap": 20, "seed": 3})
    bench, run = save(tmp_path / "b.toml", content), tmp_path / "run"
    live = cli("characterize", bench, "--out", run, "--json").json
    assert frobenius_error(matrix(live["unitary"]), Bench(bench).table.unitary) < 0.03
    assert live["run"] == str(run) and live["report"] == str(run / "report.html")
    assert (run / "bench.toml").read_text() == bench.read_text()
    stored = {file.name: file.read_bytes() for file in run.iterdir()}
    again = cli("analyze", run, "--out", run, "--json").json
    assert again | {"report": live["report"]} == live
    assert json.loads(stored["result.json"])["unitary"] == live["unitary"]
    refused = cli("characterize", bench, "--out", run)
    assert refused.code == 2 and "already holds a run" in refused.err
    assert all((run / name).read_bytes() == content for name, content in stored.items())
    assert cli("export", run, "tables").code == 0
    for method in ("joint", "stepwise", "laing-obrien"):
        other = cli("analyze", "tables", "--method", method, "--bootstrap", 0, "--json").json
        assert frobenius_error(matrix(other["unitary"]), matrix(live["unitary"])) < 0.2


def test_a_failed_run_resumes_on_the_same_optics_only(cli, tmp_path):
    content, run = quick_bench(), tmp_path / "run"
    with Bench(content) as bench:

        def unplug(name, document):
            if name == "event" and document["seq_num"] == 70:
                bench.stages[0].driver.move_to = lambda *_: os.close(-1)

        with pytest.raises(InstrumentError, match=r"(?s)stage1: .*--resume"):
            characterize(bench, run, callbacks=[unplug])
    before = stored_keys(run)
    assert len(before) == 70
    changed = save(
        tmp_path / "c.toml", content | {"counter": {"driver": "simulated", "window_ps": 5}}
    )
    refused = cli("characterize", changed, "--out", run, "--resume")
    assert refused.code == 2 and "counter.window_ps was unset and is now 5" in refused.err
    same = save(tmp_path / "b.toml", content)
    refused = cli("characterize", same, "--out", run, "--resume", "--protocol", "scattershot")
    assert refused.code == 2 and "its protocol is two-photon" in refused.err
    result = cli("characterize", same, "--out", run, "--resume", "--json").json
    after = stored_keys(run)
    assert after[:70] == before and len(set(after)) == len(after) > 70
    assert frobenius_error(matrix(result["unitary"]), bench.table.unitary) < 0.03
    assert cli("characterize", same, "--out", run, "--resume").code == 0
    assert stored_keys(run) == after


def test_a_full_disk_ends_the_run_plainly(tmp_path, monkeypatch):
    def fill(name, document):
        if name == "event" and document["seq_num"] == 5:
            monkeypatch.setattr(os, "fsync", full)

    def full(handle):
        raise OSError(28, "No space left on device")

    with pytest.raises(RunError, match=r"documents-001\.jsonl: .*No space left"):
        characterize(quick_bench(), tmp_path, callbacks=[fill])
    assert len(stored_keys(tmp_path)) >= 5


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["characterize", "none.toml"], "none.toml"),
        (["characterize", "b.toml", "--resume"], "--out"),
        (["characterize", "b.toml", "--resume", "--out", "nowhere"], "no such run"),
        (["characterize", "b.toml", "--out", "b.toml"], "is a file"),
        (["characterize", "b.toml", "--target-error", "-1"], "above zero"),
        (["characterize", "b.toml", "--time-budget", "nan", "--dry-run"], "above zero"),
        (["characterize", "bare.toml"], "needs a [counter]"),
        (["check", "bare.toml"], "needs a [counter]"),
        (["analyze", "nowhere"], "no such run"),
        (["demo", "--modes", "1"], "modes"),
        (["demo", "--spectrum", "none.csv"], "none.csv"),
        (["init", "b.toml"], "already exists"),
    ],
)
def test_bad_input_exits_with_2_and_leaves_nothing(cli, tmp_path, arguments, cause):
    save(tmp_path / "b.toml", quick_bench())
    save(tmp_path / "bare.toml", {"modes": 3})
    outcome = cli(*arguments)
    assert (outcome.code, outcome.out) == (2, "") and cause in outcome.err
    assert sorted(file.name for file in tmp_path.iterdir()) == ["b.toml", "bare.toml"]


def test_check_and_dry_run_move_nothing(cli, tmp_path, monkeypatch):
    from lab_driver.simulators._drivers import SimulatedAxis, SimulatedRouter

    monkeypatch.delattr(SimulatedAxis, "move_to")
    monkeypatch.delattr(SimulatedRouter, "route")
    cli("init", "bench.toml")
    report = cli("check", "bench.toml", "--json").json
    by_name = {finding["name"]: finding for finding in report["instruments"]}
    assert report["ok"] and by_name["stage1"]["state"] == "ready at 12.5000 mm"
    assert list(by_name["counter"]["rates_hz"]) == ["1", "2", "3", "4"]
    forecast = cli("characterize", "bench.toml", "--dry-run", "--json").json
    # 7 series of singles, and 6 scans with their searches.
    assert forecast["counting_s"] == 7 * 10 + 6 * (41 + 33 / 4) < forecast["duration_s"]
    assert [file.name for file in tmp_path.iterdir()] == ["bench.toml"]


def test_check_and_dry_run_name_what_would_stop_a_run(cli, tmp_path):
    narrow = {"driver": "simulated", "limits_mm": [12.49, 13]}
    outcome = cli("characterize", save(tmp_path / "a", quick_bench(stages=[narrow])), "--dry-run")
    assert outcome.code == 2 and "a scan needs" in outcome.err
    absent = {"driver": "smc100", "resource": "ASRL/dev/no-such-port::INSTR"}
    outcome = cli("check", save(tmp_path / "b", quick_bench(stages=[absent])))
    assert outcome.code == 1 and "stage1" in outcome.err and "what to do" in outcome.err
    assert "unreachable" in outcome.out and "simulated counter" in outcome.out


def test_the_live_figure_is_drawn(tmp_path):
    live = LiveFigure(tmp_path / "live.png", interval_s=60)
    characterize(quick_bench(2), tmp_path, callbacks=[live])
    live.wait()
    assert live.error is None and live.result is not None and len(live.figure.axes) >= 2
    assert (tmp_path / "live.png").read_bytes().startswith(b"\x89PNG")


def test_help_imports_nothing_heavy():
    code = "import sys, lab_driver.cli; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
    assert "typer" in loaded.split()
    assert {"numpy", "bluesky", "ophyd", "pydantic", "matplotlib"}.isdisjoint(loaded.split())


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_the_demo_recovers_its_matrix(cli, seed):
    result = cli("demo", "--seed", seed, "--json").json
    error = np.linalg.norm(matrix(result["unitary"]) - matrix(result["truth"]))
    assert error < min(0.1, 3 * np.linalg.norm(matrix(result["sigma"])))
    assert result["gamma"]["value"] == pytest.approx(0.95, abs=0.005)


@pytest.mark.slow
def test_the_demo_runs_on_the_published_filters(shared_data, tmp_path):
    filters = sorted((shared_data / "spectra").glob("dhand_filter*.csv"))
    outcome = demo(3, spectra=filters, out=tmp_path)
    assert len(filters) == 3 and frobenius_error(outcome.result.unitary, outcome.truth) < 0.02


@pytest.mark.slow
@pytest.mark.parametrize(
    "sections",
    [
        {"simulation": {"unitary": "identity:3"}},
        {"simulation": {"unitary": "fourier:3"}},
        {"measurement": {"calibrate": False}},
        {"simulation": {"pair_kind": "anticorrelated"}, "analysis": {"envelope": "anticorrelated"}},
        {"measurement": {"points": 41}, "analysis": {"envelope": "measured"}},
        {"measurement": {"points": 41}, "analysis": {"method": "stepwise"}},
    ],
    ids=str,
)
def test_other_benches_are_recovered(tmp_path, sections):
    with Bench(quick_bench(**sections)) as bench:
        result = characterize(bench, tmp_path).result
    assert frobenius_error(result.unitary, bench.table.unitary) < 0.04


@pytest.mark.slow
@pytest.mark.skipif(os.name != "posix", reason="sends POSIX signals")
def test_a_run_survives_ctrl_c_sigterm_and_sigkill(tmp_path):
    bench = save(tmp_path / "b.toml", quick_bench(simulation={"pace": 0.05}))
    run = tmp_path / "run"
    run.mkdir()
    command = [sys.executable, "-m", "lab_driver", "characterize", bench, "--out", run, "--resume"]
    for part, number in enumerate([signal.SIGINT, signal.SIGTERM, signal.SIGKILL], 1):
        process = subprocess.Popen(
            command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
        )
        log = run / f"documents-{part:03d}.jsonl"
        while process.poll() is None and not (log.exists() and log.read_text().count("\n") > 20):
            time.sleep(0.02)
        process.send_signal(number)
        out, err = process.communicate(timeout=120)
        if number != signal.SIGKILL:
            assert (process.returncode, out) == (1, "")
            assert "--resume" in err and "Traceback" not in err
            assert json.loads(log.read_text().splitlines()[-1])["doc"]["exit_status"] == "abort"
    done = subprocess.run([*command, "--json"], capture_output=True, text=True, check=True)
    assert (
        frobenius_error(matrix(json.loads(done.stdout)["unitary"]), Bench(bench).table.unitary)
        < 0.03
    )
    assert len(set(stored_keys(run))) == len(stored_keys(run))


def test_long_singles_of_a_faint_entry_get_dark_counts_to_match(tmp_path):
    nearly_crossed = np.array([[0.01, 1], [1, -0.01]]) / np.hypot(1, 0.01)
    np.save(tmp_path / "u.npy", block_diag(nearly_crossed, 1))
    content, recording = (
        quick_bench(3, simulation={"unitary": str(tmp_path / "u.npy")}),
        Recording(),
    )
    result = characterize(content, tmp_path / "run", callbacks=[recording]).result
    dark_s = sum(point.duration_s for point in recording.points if point.step == "dark")
    assert dark_s == pytest.approx(4 * 2, rel=0.1)
    assert result.model_fits
