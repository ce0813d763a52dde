"""Rates, moves and a first dip."""

import io
import signal
import subprocess
import sys
from itertools import pairwise
from pathlib import Path
from urllib.request import ProxyHandler, build_opener

import pytest
import tomli_w
from scrambled import visibility_lost

from lab_driver import bench
from lab_driver.cli._meter import Meter
from lab_driver.runs import Rates, read_documents

STEADY = {"drift": 0.0, "dark_rate_hz": 0.0}


def bench_file(modes=2, **sections):
    Path("bench.toml").write_text(tomli_w.dumps(bench.simulated_bench(modes, **sections)))
    return "bench.toml"


def test_the_rates_are_those_of_the_table():
    settings = STEADY | {"unitary": "identity:2", "port_transmission": [1, 1], "collection": 0.5}
    settings |= {"detector_efficiency": [0.6, 0.6], "pair_rate_hz": 2e6}
    seen = []
    with bench.Bench(bench.simulated_bench(2, simulation=settings)) as lab:
        bench.rates(lab, seen.append, interval_s=0.05, duration_s=0.1)
        window_s = 2e-12 * lab.counter.window_ps.get()
        lab.table.source_power[:] = 0
        bench.rates(lab, seen.append, interval_s=0.01, duration_s=0.1)
    assert len(seen) == 12 and seen[-1] == Rates({1: 0, 2: 0}, 0, 0, 0)
    assert list(seen[0].singles_hz.values()) == pytest.approx([6e5, 6e5], rel=0.03)
    assert seen[0].accidentals_hz == pytest.approx(6e5**2 * window_s, rel=0.05)
    assert seen[0].heralding == pytest.approx(0.3, rel=0.04)


def test_rates_are_printed_and_may_be_stored(cli):
    found = cli(
        "rates", bench_file(), "--duration", 0.1, "--interval", 0.05, "--out", "r", "--json"
    ).json
    assert found["best_pairs_hz"] == max(found["history_hz"]) and len(found["history_hz"]) == 2
    assert cli("runs", "r", "--json").json["runs"][0]["protocol"] == "rates"
    assert "cannot be resumed" in cli("characterize", "bench.toml", "--out", "r", "--resume").err
    for wrong in (["--inputs", "1,9"], ["--inputs", "x"], ["--interval", 0]):
        assert cli("rates", "bench.toml", *wrong).code == 2


def test_a_terminal_gets_large_digits(monkeypatch):
    monkeypatch.setenv("FORCE_COLOR", "1")
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys, "stdout", screen := io.StringIO())
    with Meter(stderr=False) as meter:
        for pairs_hz in (900, 71):
            meter.show(Rates({1: 5e3, 2: 6e3}, pairs_hz, 1.5, 0.123))
    assert "██████    ██  \n    ██  ████" in screen.getvalue() and "best 900" in screen.getvalue()


def test_an_axis_is_set_or_jogged_within_its_limits(cli):
    moved = cli("move", bench_file(), "stage1", "-300", "--json").json
    assert moved["position"] == pytest.approx(-300, abs=1)
    assert cli("move", "bench.toml", "stage1", "13mm", "--json").json[
        "position_mm"
    ] == pytest.approx(13)
    for wrong in (["stage1", "26mm"], ["stage1", "nan"], ["stage1", "5deg"], ["counter", 1]):
        assert cli("move", "bench.toml", *wrong).code == 2
    with bench.Bench("bench.toml") as lab:
        bench.move(lab, "stage2", 100)
        assert bench.move(lab, "stage2", -30, relative=True) == pytest.approx(70, abs=1)
        assert lab.table.stage_delay_fs[1] == pytest.approx(70, abs=1)


def test_a_dip_is_measured_stored_and_read_again(cli):
    simulation = STEADY | {
        "gamma": 0.9,
        "spectra": [str(Path(__file__).parents[1] / "samples/line.csv")],
    }
    path = bench_file(3, simulation=simulation | {"unitary": "fourier:3"})
    found = cli("hom", path, "--inputs", "3,1", "--points", 15, "--out", "dip", "--json").json
    # Every pair of a tritter's outputs has the visibility γ / 2.
    assert found["visibility"]["value"] == pytest.approx(0.45, abs=0.03)
    again = cli("dip", "dip", "--json").json
    assert again == {key: value for key, value in found.items() if key != "plot"}
    progress = [d["data"]["progress"] for n, d in read_documents("dip") if n == "event"]
    assert all(a <= b for a, b in pairwise(progress)) and progress[-1] > 0.8
    for wrong in (
        ["--inputs", "1,1"],
        ["--inputs", "2"],
        ["--outputs", "1,4"],
        ["--optimize", "x"],
    ):
        assert cli("hom", path, *wrong).code == 2


@pytest.mark.slow
def test_the_reference_splitter_is_analysed_as_the_device(cli):
    assert cli("hom", bench_file(4), "--inputs", "ref", "--out", "dip").code == 0
    matrix = cli("analyze", "dip", "--bootstrap", 0, "--json").json["matrix"]
    assert matrix["real"][0][0] ** 2 == pytest.approx(0.47, abs=0.01)


@pytest.mark.slow
def test_a_bare_bench_gives_a_dip_and_the_stage_stays_at_its_centre(tmp_path):
    content = bench.simulated_bench(
        2, router={"driver": "fixed"}, simulation={"unitary": "fourier:2"}
    )
    del content["spectrometer"]
    with bench.Bench(content) as lab:
        assert bench.hom(lab, tmp_path).fit.visibility.value > 0.9
        assert lab.table.overlap(0, 1) > 0.9


@pytest.mark.slow
@pytest.mark.parametrize("plates", ["qh", "qhq"])
def test_plates_are_turned_to_the_best_visibility(tmp_path, plates):
    before, after = visibility_lost(plates, 0, tmp_path)
    assert before > 0.1 and after < 0.005


@pytest.mark.slow
def test_rates_are_viewed_from_another_process_until_ctrl_c(cli, monkeypatch):
    for variable in ("DISPLAY", "WAYLAND_DISPLAY", "BROWSER"):
        monkeypatch.delenv(variable, raising=False)
    command = [sys.executable, "-m", "lab_driver", "rates", bench_file(), "--view"]
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True
    ) as process:
        try:
            url = next(line for line in process.stderr if line.startswith("view: ")).split()[1]
            assert process.stdout.readline().startswith("pairs")
            with build_opener(ProxyHandler({})).open(url, timeout=60) as page:
                assert b"Heralding efficiency" in page.read()
        finally:
            process.send_signal(signal.SIGINT)
        assert "best: " in process.communicate()[0] and process.returncode == 0
