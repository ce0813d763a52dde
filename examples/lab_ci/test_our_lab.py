"""A lab's own tests. Installing lab_driver is all that the fixtures need."""

import bluesky.plans as bp
import pytest

from lab_driver.bench import characterize
from lab_driver.errors import InstrumentError
from lab_driver.optics import frobenius_error
from lab_driver.plans import find_dip

SHORT = {"repetitions": 2, "points": 11, "calibrate": False}


def test_our_plan_finds_the_dip(lab_run_engine, simulated_bench):
    bench = simulated_bench(2, simulation={"unitary": "fourier:2"})
    devices = (bench.counter, bench.stages[0], bench.router)
    lab_run_engine(find_dip(*devices, [0, 1], spectrometer=bench.spectrometer))
    assert bench.table.arrival_fs(0) == pytest.approx(bench.table.arrival_fs(1), abs=20)


def test_a_stock_scan_runs(lab_run_engine, simulated_bench):
    bench = simulated_bench(3)
    lab_run_engine(bp.scan([bench.counter], bench.stages[0], -500, 500, 5))
    assert bench.table.stage_delay_fs[0] == pytest.approx(500)


def test_a_garbled_reply_does_no_harm(emulated_bench, tmp_path):
    lab = emulated_bench(2, measurement=SHORT)
    lab.emulators["stage1"].inject("garble", after=20)
    result = characterize(lab.content, tmp_path).result
    assert frobenius_error(result.unitary, lab.table.unitary) < 0.03


def test_a_limit_switch_stops_the_run(emulated_bench, tmp_path):
    lab = emulated_bench(2, measurement=SHORT)
    lab.emulators["stage1"].inject("limit", after=3)
    with pytest.raises(InstrumentError, match=r"stage1: .*limit switch"):
        characterize(lab.content, tmp_path)
