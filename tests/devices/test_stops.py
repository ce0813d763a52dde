"""After a stop that the driver did not order, nothing moves until a person says so."""

import time

import pytest
from wires import motor_of, wired, work

from lab_driver.devices import DelayStage, drivers
from lab_driver.errors import InstrumentError
from lab_driver.simulators import OpticalTable, SimulatedStage
from lab_driver.simulators.emulators import Server
from lab_driver.simulators.emulators._models import behind_wire

STOPPABLE = ["kdc101", "kst101", "k10cr2", "smc100", "esp300"]


def stays_stopped(driver, emulator):
    motor = motor_of(emulator)
    place = motor.axis.read_position()
    for target in (20.0, 1.0):
        with pytest.raises(InstrumentError, match=r"the_instrument: .*Nothing moves until"):
            driver.move_to(target)
    assert (motor.axis.read_position(), motor.moving) == (place, False)
    assert driver.read_state() not in ("ready", "not homed", "moving")


@pytest.mark.parametrize("after", [0, 8])
@pytest.mark.parametrize("stop", ["stop_key", "emergency_stop"])
@pytest.mark.parametrize("case", STOPPABLE)
def test_a_stopped_move_is_not_sent_again(case, stop, after):
    with wired(case) as (driver, emulator):
        work(case, driver, emulator, 0)
        motor_of(emulator)._speedup = 1
        emulator.inject(stop, after=after)
        with pytest.raises(InstrumentError, match="Nothing moves until"):
            driver.move_to(24.0)
        assert motor_of(emulator).axis.read_position() < 20
        stays_stopped(driver, emulator)
        motor_of(emulator)._speedup = 1000
        driver.release()
        work(case, driver, emulator, 1)


@pytest.mark.parametrize("stop", ["stop_key", "emergency_stop"])
@pytest.mark.parametrize("case", ["kdc101", "smc100", "esp300"])
def test_a_stopped_homing_is_not_begun_again(case, stop):
    with wired(case, speedup=1) as (driver, emulator):
        emulator.inject(stop, after=12)
        with pytest.raises(InstrumentError, match="Nothing moves until"):
            driver.move_to(3.0)
        stays_stopped(driver, emulator)


@pytest.mark.parametrize("case", STOPPABLE)
def test_an_emergency_stop_at_rest_holds_though_the_position_is_read(case):
    with wired(case) as (driver, emulator):
        work(case, driver, emulator, 0)
        emulator.emergency_stop()
        assert driver.read_position() == pytest.approx(3.21, abs=0.01)
        stays_stopped(driver, emulator)


def test_an_esp300_whose_motor_was_switched_off_is_not_taken_for_restarted():
    with wired("esp300") as (driver, emulator):
        work("esp300", driver, emulator, 0)
        emulator.feed(b"2MF\r")
        stays_stopped(driver, emulator)


def test_an_esp300_stops_all_its_axes_and_reports_a_stop_from_before_opening():
    axes = [(SimulatedStage(OpticalTable(2)), {"axis": axis}) for axis in (1, 2)]
    emulator = behind_wire("esp300", axes, 1000)
    emulator.emergency_stop()
    with Server(emulator) as server:
        stages = [DelayStage(drivers.ESP300(server.resource, axis=a), name="s") for a in (1, 2)]
        for stage in stages:
            with pytest.raises(drivers.Halted, match="emergency stop"):
                stage.driver.move_to(3.0)
        assert not any(command.endswith(b"MO") for command in emulator.commands)
        for stage in stages:
            stage.release()
            assert stage.driver.move_to(3.0) == pytest.approx(3.0)
            stage.driver.close()


@pytest.mark.parametrize("case", ["kdc101", "smc100", "esp300", "ell14"])
def test_cutting_the_power_in_mid_move_is_a_stop(case):
    with wired(case) as (driver, emulator):
        work(case, driver, emulator, 0)
        motor_of(emulator)._speedup = 1e-3 if case == "ell14" else 1
        emulator.inject("power_cycle", after=24)
        with pytest.raises(InstrumentError, match="Nothing moves until"):
            driver.move_to(24.0)
        stays_stopped(driver, emulator)


def test_homing_after_a_power_cut_at_rest_can_be_forbidden():
    with wired("smc100", rehome="never") as (driver, emulator):
        work("smc100", driver, emulator, 0)
        emulator.power_cycle()
        stays_stopped(driver, emulator)


def test_a_fault_frame_between_commands_is_heard():
    with wired("kdc101") as (driver, emulator):
        work("kdc101", driver, emulator, 0)
        emulator.report_fault("over-temperature")
        time.sleep(0.05)
        assert "over-temperature" in driver.read_state()
        stays_stopped(driver, emulator)


def test_a_move_that_draws_a_fault_frame_is_sent_once():
    with wired("kdc101", command_gap_s=0.05) as (driver, emulator):
        emulator.inject("fault_frame")
        with pytest.raises(InstrumentError, match="emulated fault"):
            driver.move_to(5.0)
        assert sum(n for sent, n in emulator.commands.items() if sent[:2] == b"\x53\x04") == 1
