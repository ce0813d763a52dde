import math
import os
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pymeasure.instruments import Instrument
from wires import AXES, OTHERS, motor_of, wired, work

from lab_driver.devices import drivers
from lab_driver.devices.drivers._apt import frame
from lab_driver.errors import InputError, InstrumentError
from lab_driver.simulators import OpticalTable, SimulatedAxis
from lab_driver.simulators.emulators import Server, make_emulator
from lab_driver.simulators.emulators._models import MODELS, behind_wire

PTY = pytest.param("pty", marks=pytest.mark.skipif(not hasattr(os, "openpty"), reason="no pty"))


@pytest.mark.parametrize("transport", [PTY, "tcp"])
@pytest.mark.parametrize("case", [*AXES, *OTHERS])
def test_a_driver_does_its_job(case, transport):
    with wired(case, transport) as (driver, emulator):
        assert driver.identify().model
        assert isinstance(driver, Instrument) or case == "ocean"
        if case in AXES:
            assert driver.read_state() == "not homed"
            assert motor_of(emulator).axis.table.now_s == 0
        for turn in range(3):
            work(case, driver, emulator, turn)


@pytest.mark.parametrize("transport", [PTY, "tcp"])
@pytest.mark.parametrize("case", ["kdc101", "smc100"])
def test_the_same_through_visa(case, transport):
    with wired(case, transport, visa_library="@py", move_timeout_s=20.0) as (driver, emulator):
        work(case, driver, emulator, 0)


def test_the_vendor_s_own_frames():
    assert frame(0x0443).hex(" ") == "43 04 01 00 50 01"
    with wired("kdc101-z9") as (driver, emulator):
        driver.move_to(1.0)
        assert bytes.fromhex("53 04 06 00 D0 01 01 00 FB 86 00 00") in emulator.commands
        assert driver.identify().details["counts_per_mm"] == 34554.9
        assert motor_of(emulator).speed == pytest.approx(2.0, rel=1e-4)
    with wired("ell14") as (driver, emulator):
        assert driver.move_to(-315) == -315
        assert b"Bma00004600" in emulator.commands


def test_rotators_share_a_bus_from_several_threads():
    table = OpticalTable(2)
    axes = {address: SimulatedAxis(table) for address in (0, 3, 10)}
    bus = behind_wire("ell14", [(axis, {"address": a}) for a, axis in axes.items()], 1000)
    with Server(bus) as server, ThreadPoolExecutor(3) as pool:
        mounts = [drivers.ELL14(server.resource, address=address) for address in axes]
        for turn in range(10):
            list(pool.map(lambda m, t=turn: m.move_to(10 * m.settings.address + t), mounts))
        mounts[0].close()
        assert mounts[1].read_position() == pytest.approx(39, abs=0.01)
        for mount in mounts:
            mount.close()
    assert [axis.read_position() for axis in axes.values()] == pytest.approx([9, 39, 109], abs=0.01)


@pytest.mark.parametrize("case", ["kdc101", "smc100", "esp300"])
def test_a_cancelled_move_stops_and_an_unfinished_homing_is_not_trusted(case):
    with wired(case, speedup=1) as (driver, emulator):
        cancel = threading.Event()
        threading.Timer(0.2, cancel.set).start()
        with pytest.raises(drivers.Cancelled):
            driver.move_to(20.0, cancel)
        assert not motor_of(emulator).moving
        assert driver.read_state() == "not homed"


@pytest.mark.parametrize("target", [25.1, -1, math.nan])
@pytest.mark.parametrize("case", ["kdc101", "smc100", "esp300"])
def test_a_target_beyond_the_limits_never_reaches_the_wire(case, target):
    with wired(case) as (driver, emulator), pytest.raises(InputError, match="outside its limits"):
        driver.move_to(target)
    assert motor_of(emulator).axis.read_position() == 12.5


def test_unknown_models_and_scales_are_refused():
    with pytest.raises(InputError, match="scale is unknown"):
        drivers.KDC101("COM1")
    with (
        Server(make_emulator("kbd101")) as server,
        pytest.raises(InstrumentError, match="'KBD101'"),
    ):
        drivers.KDC101(server.resource, stage="Z825")
    emulator = make_emulator("esp300")
    emulator.unit_code = 0
    with Server(emulator) as server, pytest.raises(InstrumentError, match="unit has the code 0"):
        drivers.ESP300(server.resource)


@pytest.mark.parametrize(
    ("kind", "model", "keys"),
    [
        ("stage", "smc100", {"address": "1\r\n1PW1"}),
        ("stage", "esp300", {"speed": "1;1MF"}),
        ("tagger", "tdc1", {"level": "TTL;abort"}),
        ("rotator", "ell14", {"address": "0ho0"}),
        ("stage", "kdc101", {"stage": "Z825\n"}),
    ],
)
def test_no_value_can_carry_a_second_command(kind, model, keys):
    emulator = make_emulator(model)
    with Server(emulator) as server, pytest.raises(InputError, match=next(iter(keys))):
        drivers.open_driver(kind, model, {"resource": server.resource, **keys})
    assert not emulator.commands


def test_heater_limits_hold_before_anything_is_written():
    with wired("q8iv") as (driver, emulator):
        with pytest.raises(InputError, match="no limits"):
            driver.set_voltage(1, 1.0)
        driver.set_limits(1, 5.0, 6.0)
        for volts in (5.1, -1, math.nan):
            with pytest.raises(InputError, match="outside the limits"):
                driver.set_voltage(1, volts)
        assert not any(command.startswith(b"v1=") for command in emulator.commands)
        with pytest.raises(InstrumentError, match="over-current"):
            driver.set_voltage(1, 4.0)
        driver.set_voltage(1, 2.0)


def test_a_toggle_whose_reply_is_lost_is_not_sent_again():
    with wired("sc10") as (driver, emulator):
        emulator.inject("drop", after=2)
        driver.set_open(True)
        assert emulator.commands[b"ens"] == 1
        driver.set_open(False)
        emulator.interlock = True
        with pytest.raises(InstrumentError, match="interlock"):
            driver.set_open(True)


def test_a_silent_port_fails_quickly():
    emulator = make_emulator("smc100")
    with Server(emulator) as server, pytest.raises(InstrumentError, match=r"delay on .* no reply"):
        started = time.monotonic()
        drivers.SMC100(server.resource, name="delay", address=7, timeout_s=0.1)
    assert time.monotonic() - started < 30


WORDS = [b"1", b"0", b"PA", b"ma", b"v", b"=", b"?", b"\r", b"\n", b";", b" ", b"1e999", b"time"]
WORDS += [b"\x53\x04\x06\0\xd0\x01", b"\xc1\xc0", b"vec", b":SENS:SWE:POIN", b"I1", b"ho", b"TE"]


@pytest.mark.parametrize("model", MODELS)
@given(st.lists(st.sampled_from(WORDS) | st.binary(max_size=7), max_size=30))
def test_an_emulator_survives_any_bytes(model, pieces):
    emulator, sent = make_emulator(model), []
    emulator.send = sent.append
    for piece in pieces:
        emulator.feed(piece)
    assert all(isinstance(reply, bytes) for reply in sent)
