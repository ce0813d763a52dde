"""The thermal phase shifter."""

import math
import threading
from typing import Any, Literal

from ophyd import Component, DeviceStatus, Signal

from lab_driver.devices._signals import NumberSignal, PositiveSignal
from lab_driver.devices._worker import SPARE_TIME_S, DriverDevice
from lab_driver.devices.drivers import Cancelled
from lab_driver.devices.drivers._internal import HeaterDriver
from lab_driver.errors import InputError


def settle(driver: Any, duration_s: float, cancel: threading.Event, name: str) -> None:
    """Wait for the temperature, on the driver's own clock if it has one, as a simulator does."""
    if duration_s and hasattr(driver, "wait"):
        driver.wait(duration_s, cancel)
    elif cancel.wait(duration_s):
        raise Cancelled(f"{name} had not settled")


class PhaseShifter(DriverDevice):
    """A heater whose phase is ``offset_rad + slope_rad_per_mw × power``, set in radians.

    A phase is made with the least power that gives it modulo 2π. The power is V²/R or I²R,
    with R ``resistance_ohm``, and the readback follows from what the driver reports.

    Parameters
    ----------
    driver : HeaterDriver
    channel : int
    name : str
    max_voltage_v, max_current_ma : float
        No setting beyond them reaches the driver.
    resistance_ohm, slope_rad_per_mw, offset_rad : float
    settle_s : float
        How long the temperature takes to follow.
    drive : {"voltage", "current"}
        What is set. A current is indifferent to the resistance of leads and of a shared ground.
    """

    readback = Component(NumberSignal, value=0.0, kind="hinted")
    voltage_v = Component(NumberSignal, value=0.0)
    current_ma = Component(NumberSignal, value=0.0)
    power_mw = Component(NumberSignal, value=0.0)
    channel = Component(Signal, value=0, kind="config")
    max_voltage_v = Component(PositiveSignal, value=1.0, kind="config")
    max_current_ma = Component(PositiveSignal, value=1.0, kind="config")
    resistance_ohm = Component(PositiveSignal, value=1.0, kind="config")
    slope_rad_per_mw = Component(PositiveSignal, value=1.0, kind="config")
    offset_rad = Component(NumberSignal, value=0.0, kind="config")

    egu = "rad"

    def __init__(
        self,
        driver: HeaterDriver,
        channel: int,
        *,
        name: str,
        max_voltage_v: float,
        max_current_ma: float,
        resistance_ohm: float,
        slope_rad_per_mw: float,
        offset_rad: float = 0.0,
        settle_s: float = 0.0,
        drive: Literal["voltage", "current"] = "voltage",
    ) -> None:
        if drive not in ("voltage", "current") or not hasattr(driver, f"set_{drive}"):
            raise InputError(f"{name}: its driver cannot drive a heater by {drive!r}")
        super().__init__(driver, name=name)
        self.driver: Any = driver
        self.settle_s, self.drive, self.readback.name = settle_s, drive, name
        self.channel.put(channel)
        self.max_voltage_v.put(max_voltage_v)
        self.max_current_ma.put(max_current_ma)
        self.resistance_ohm.put(resistance_ohm)
        self.slope_rad_per_mw.put(slope_rad_per_mw)
        self.offset_rad.put(offset_rad)
        self._limits_written: tuple[float, float] | None = None
        self._record(None)

    @property
    def position(self) -> float:
        """The phase last read back."""
        return self.readback.get()

    @property
    def _highest_v(self) -> float:
        by_current = self.max_current_ma.get() * self.resistance_ohm.get() / 1000
        return min(self.max_voltage_v.get(), by_current)

    @property
    def reach_rad(self) -> float:
        """The most phase that heating can add within the limits."""
        return self.slope_rad_per_mw.get() * 1000 * self._highest_v**2 / self.resistance_ohm.get()

    def voltage_for(self, phase: float) -> float:
        """Return the voltage that gives a phase, whatever the limits."""
        heating = (phase - self.offset_rad.get() + 1e-12) % math.tau
        return math.sqrt(heating / self.slope_rad_per_mw.get() * self.resistance_ohm.get() / 1000)

    def check_value(self, value: float) -> None:
        """Refuse a phase that is not finite, or needs more than the limits allow."""
        if not math.isfinite(value):
            raise InputError(f"{self.name}: the phase must be a finite number, not {value}")
        if (volts := self.voltage_for(value)) > self._highest_v:
            raise InputError(
                f"{self.name}: {value:.4g} rad needs {volts:.3g} V and "
                f"{1000 * volts / self.resistance_ohm.get():.3g} mA, beyond its limits of "
                f"{self.max_voltage_v.get():g} V and {self.max_current_ma.get():g} mA"
            )

    def set(self, value: float) -> DeviceStatus:
        """Heat to a phase, wait until it settles, and read back."""
        self.check_value(value)
        self.stop(success=False)
        volts = self.voltage_for(value)

        def heat(cancel: threading.Event) -> None:
            self._apply(volts)
            try:
                settle(self.driver, self.settle_s, cancel, self.name)
            finally:
                self._record(value)

        return self._worker.start(DeviceStatus(self, timeout=self.settle_s + SPARE_TIME_S), heat)

    def _write_limits(self) -> tuple[float, float]:
        limits = self.max_voltage_v.get(), self.max_current_ma.get()
        if limits != self._limits_written:
            self.driver.set_limits(self.channel.get(), *limits)
            self._limits_written = limits
        return limits

    def _apply(self, volts: float) -> None:
        channel, limits = self.channel.get(), self._write_limits()
        if self.drive == "voltage":
            self.driver.set_voltage(channel, volts)
        else:
            milliamps = 1000 * volts / self.resistance_ohm.get()
            self.driver.set_current(channel, min(milliamps, limits[1]))

    def off(self) -> None:
        """Stop heating, and read back. Returns when that is done."""
        self.stop(success=False)
        self._apply(0.0)
        self._record(None)

    def trigger(self) -> DeviceStatus:
        """Read the voltage and the current afresh."""
        self.stop(success=True)
        status = DeviceStatus(self, timeout=SPARE_TIME_S)
        return self._worker.start(status, lambda cancel: self._record(self.position))

    def _record(self, near: float | None) -> None:
        self.voltage_v.put(volts := self.driver.read_voltage(self.channel.get()))
        self.current_ma.put(milliamps := self.driver.read_current(self.channel.get()))
        if self.drive == "current":
            volts = milliamps * self.resistance_ohm.get() / 1000
        self.power_mw.put(1000 * volts**2 / self.resistance_ohm.get())
        phase = self.offset_rad.get() + self.slope_rad_per_mw.get() * self.power_mw.get()
        self.readback.put(phase if near is None else near + math.remainder(phase - near, math.tau))
