import threading
import time

import bluesky.plan_stubs as bps
import bluesky.plans as bp
import numpy as np
import pytest
from bluesky.utils import FailedStatus, RunEngineInterrupted
from documents import Collector

from lab_driver.devices import (
    CoincidenceCounter,
    DelayStage,
    InputRouter,
    Spectrometer,
    WaveplateRotator,
)
from lab_driver.devices.drivers._interfaces import DataLost
from lab_driver.devices.drivers._routers import ManualRouter, SourcePath, SwitchRouter
from lab_driver.errors import InputError, InstrumentError, LabDriverWarning
from lab_driver.simulators._drivers import (
    SimulatedAxis,
    SimulatedCounter,
    SimulatedPath,
    SimulatedRouter,
    SimulatedSpectrometer,
    SimulatedStage,
)
from lab_driver.simulators._table import OpticalTable


@pytest.fixture
def table():
    table = OpticalTable(3, seed=1)
    table.route(["1", "2"])
    return table


@pytest.fixture
def stage(table):
    return DelayStage(SimulatedStage(table), name="delay", zero_mm=12.5)


@pytest.fixture
def counter(table):
    return CoincidenceCounter(SimulatedCounter(table), name="counter")


def held(driver, method, call):
    """Make one call of a driver last until it is cancelled. Return the event that says it began."""
    began, original, calls = threading.Event(), getattr(driver, method), []

    def hold(value, cancel):
        calls.append(value)
        if len(calls) == call:
            began.set()
            assert cancel.wait(60)
        return original(value, cancel)

    setattr(driver, method, hold)
    return began


def pause_when(RE, began, plan, callback):
    threading.Thread(target=lambda: began.wait(60) and RE.request_pause()).start()
    with pytest.raises(RunEngineInterrupted):
        RE(plan, callback)


@pytest.mark.parametrize("passes", [1, 2, 4])
def test_light_takes_3336_fs_to_cross_a_millimetre(RE, table, passes):
    stage = DelayStage(SimulatedStage(table), name="delay", passes=passes, zero_mm=10)
    RE(bps.mv(stage, 3335.641))
    assert stage.position_mm.get() == pytest.approx(10 + 1 / passes, abs=1e-6)


def test_stock_scan_records_fs_mm_and_every_pair(RE, stage, counter):
    documents = Collector()
    RE(bp.scan([counter], stage, -500, 500, 3), documents)
    documents.validate()
    assert documents.column("delay") == pytest.approx([-500, 0, 500])
    assert documents.column("delay_position_mm")[1] == pytest.approx(12.5)
    pairs = np.array(documents.column("counter_pairs")[0])
    assert pairs.shape == (3, 3) and (pairs == pairs.T).all() and pairs.sum() > 0
    configuration = documents.named("descriptor")[0]["configuration"]["delay"]["data"]
    assert configuration["delay_passes"] == 2 and configuration["delay_zero_mm"] == 12.5


@pytest.mark.parametrize("target", [float("nan"), float("inf"), 7000.0, -7000.0])
def test_a_target_out_of_limits_moves_nothing(table, target):
    stage = DelayStage(SimulatedStage(table), name="delay", zero_mm=12.5, limits_mm=(11.5, 13.5))
    with pytest.raises(InputError, match=r"delay: .* outside its limits"):
        stage.set(target)
    assert stage.driver.read_position() == 12.5


def test_rotator_adds_its_zero(RE, table):
    plate = WaveplateRotator(SimulatedAxis(table), name="plate", zero_deg=3.0)
    RE(bps.mv(plate, 22.5))
    assert plate.driver.read_position() == 25.5
    plate.zero_deg.put(5.5)
    assert plate.position == 20.0


@pytest.mark.parametrize("during", ["move", "count"])
def test_a_scan_survives_pause_and_resume(RE, stage, counter, during):
    began = held(
        *((stage.driver, "move_to") if during == "move" else (counter.driver, "acquire")), 2
    )
    documents = Collector()
    pause_when(RE, began, bp.scan([counter], stage, 0, 200, 3), documents)
    assert not stage.moving
    assert RE.resume().exit_status == "success"
    assert documents.column("delay") == pytest.approx([0, 100, 200])
    assert documents.column("counter_duration_s") == [1.0] * 3


@pytest.mark.parametrize("during", ["move", "count"])
def test_devices_work_again_after_an_abort(RE, stage, counter, during):
    began = held(
        *((stage.driver, "move_to") if during == "move" else (counter.driver, "acquire")), 2
    )
    documents = Collector()
    pause_when(RE, began, bp.scan([counter], stage, 0, 200, 3), documents)
    RE.abort()
    assert documents.named("stop")[0]["exit_status"] == "abort"
    assert RE(bp.scan([counter], stage, 0, 200, 3)).exit_status == "success"


def test_a_driver_error_names_the_device(RE, stage):
    def broken(target, cancel):
        raise OSError("port is gone")

    stage.driver.move_to = broken
    with pytest.raises(FailedStatus) as failure:
        RE(bps.mv(stage, 10))
    assert isinstance(failure.value.__cause__, InstrumentError)
    assert "delay" in str(failure.value.__cause__) and "port is gone" in str(
        failure.value.__cause__
    )


def test_a_move_past_its_deadline_is_stopped(stage):
    held(stage.driver, "move_to", 1)
    status = stage.move(100, wait=False, timeout=0.05)
    assert status.exception(30) is not None
    deadline = time.monotonic() + 30
    while stage.moving and time.monotonic() < deadline:
        time.sleep(0.01)
    assert not stage.moving and stage.position == 0


@pytest.mark.parametrize(("overflows", "succeeds"), [(2, True), (9, False)])
def test_an_overflow_is_counted_again(counter, overflows, succeeds):
    original, left = counter.driver.acquire, [overflows]

    def acquire(duration_s, cancel):
        left[0] -= 1
        if left[0] >= 0:
            raise DataLost("overflow")
        return original(duration_s, cancel)

    counter.driver.acquire = acquire
    with pytest.warns(LabDriverWarning, match="counting again"):
        failure = counter.trigger().exception(30)
    assert (failure is None) == succeeds
    assert counter.duration_s.get() == (1.0 if succeeds else 0.0)


def test_spectrometer_subtracts_its_dark_frame_and_warns_of_saturation(RE, table):
    spectrometer = Spectrometer(SimulatedSpectrometer(table), name="spectrometer")
    spectrometer.dark_frame.put(True)
    spectrometer.trigger().wait(30)
    assert np.median(spectrometer.intensity.get()) > 500
    spectrometer.dark_frame.put(False)
    table.route(["spec"])
    documents = Collector()
    RE(bp.count([spectrometer]), documents)
    documents.validate()
    assert abs(np.mean(spectrometer.intensity.get()[:50])) < 10
    assert spectrometer.peak_nm.get() == pytest.approx(780, abs=2)
    assert not spectrometer.saturated.get()
    spectrometer.exposure_s.put(5)
    with pytest.warns(LabDriverWarning, match="saturated"):
        spectrometer.trigger().wait(30)
    assert spectrometer.saturated.get() and not spectrometer.dark_subtracted.get()


def test_router_reads_back_and_refuses_nonsense(RE, table):
    router = InputRouter(SimulatedRouter(table), name="router")
    RE(bps.mv(router, "3, REF1"))
    assert router.read()["router"]["value"] == "3,ref1" and table.destinations == ("3", "ref1")
    for route, cause in [
        ("4", "no input 4"),
        ("0", "not a port"),
        ("1,1", "two"),
        ("1,2,3", "more"),
    ]:
        with pytest.raises(InputError, match=cause):
            router.set(route)


def test_the_operator_is_asked_only_for_what_changes(RE):
    asked = []
    router = InputRouter(ManualRouter(4, confirm=asked.append), name="router")
    for route in ("1,2", "1,2", "1,4", "ref1,ref2"):
        RE(bps.mv(router, route))
    assert len(asked) == 3
    assert asked[1] == "Connect source 2 to input 4 of the interferometer."
    assert "reference splitter's outputs" in asked[2]


def test_an_absent_operator_is_a_failure():
    never = threading.Event()
    driver = ManualRouter(2, confirm=lambda text: never.wait(30), timeout_s=0.1)
    router = InputRouter(driver, name="router")
    assert "no answer from the operator" in str(router.set("1").exception(30))
    assert router.route.get() == "unknown"
    never.set()


def test_switches_route_and_park(table):
    outputs = {"1": 4, "2": 5, "spec": 1}
    paths = [SimulatedPath(table, source, outputs) for source in (0, 1)]
    router = SwitchRouter([SourcePath(outputs, paths[0], paths[0]), SourcePath(outputs, paths[1])])
    for route in [("2", "1"), ("spec", "off"), ("off", "2")]:
        router.route(route)
        assert table.destinations == route
    with pytest.raises(InputError, match="source 1 has no way to input 3"):
        router.route(["3"])
