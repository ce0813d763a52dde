"""What a device needs of its driver, real or simulated.

Every call blocks, has a deadline, and raises `InstrumentError` naming the instrument when it fails.
A call that takes ``cancel`` raises `Cancelled` soon after that event is set, with the hardware at
rest.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from threading import Event
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from lab_driver.errors import InputError, InstrumentError, LabDriverError


class Cancelled(LabDriverError):
    """The caller asked for a move or an acquisition to end early."""


class Halted(InstrumentError):
    """An axis was stopped by something other than its driver, and moves no more until released."""


class DataLost(InstrumentError):
    """A device or a buffer overflowed: the acquisition is void and may be repeated."""


@dataclass(frozen=True)
class Identity:
    """Who an instrument is. ``details`` holds what a run should record, such as the scale used."""

    model: str
    serial: str = ""
    details: Mapping[str, str | float] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Counts:
    """One acquisition: ``singles[k]`` and the symmetric ``pairs[k, l]``, in channel order.

    ``patterns``, from counters that have them, maps sorted tuples of channel numbers to counts.
    """

    singles: NDArray[np.int64]
    pairs: NDArray[np.int64]
    duration_s: float
    patterns: Mapping[tuple[int, ...], int] | None = None


@dataclass(frozen=True, eq=False)
class TagBlock:
    """Consecutive time tags, and how much acquisition time the block adds."""

    times_ps: NDArray[np.int64]
    channels: NDArray[np.integer]
    duration_s: float


@dataclass(frozen=True, eq=False)
class Trace:
    """A spectrometer's reading, on a linear scale that saturates at ``full_scale``."""

    wavelength_nm: NDArray[np.float64]
    intensity: NDArray[np.float64]
    full_scale: float = float("inf")


class Driver(Protocol):
    """Any instrument."""

    def identify(self) -> Identity:
        """Ask the instrument who it is. Nothing moves."""

    def close(self) -> None:
        """Let go of the instrument. Safe to repeat."""


class AxisDriver(Driver, Protocol):
    """A linear stage in mm, or a rotator in degrees. Opening one moves nothing."""

    def read_position(self) -> float:
        """Return where the axis is."""

    def read_limits(self) -> tuple[float, float]:
        """Return the lowest and the highest target; infinite for an endless rotator."""

    def read_speed(self) -> float:
        """Return the speed, in units a second."""

    def read_state(self) -> str:
        """Return "ready", "not homed", "moving", or a description of a fault."""

    def move_to(self, target: float, cancel: Event | None = None) -> float:
        """Move, after homing if that is needed, and return the position reached."""


class CounterDriver(Driver, Protocol):
    """Counts singles and coincidences on all its channels at once."""

    @property
    def channels(self) -> Sequence[int]:
        """The vendor's channel numbers."""

    @property
    def window_ps(self) -> int:
        """Two tags at most this far apart are a pair."""

    def acquire(self, duration_s: float, cancel: Event | None = None) -> Counts:
        """Count for about this long."""


class TaggerDriver(Driver, Protocol):
    """Delivers time tags."""

    @property
    def channels(self) -> Sequence[int]:
        """The vendor's channel numbers."""

    def stream(self, duration_s: float, cancel: Event | None = None) -> Iterator[TagBlock]:
        """Yield the tags of one acquisition. Raise `DataLost` if any were dropped."""


class SpectrometerDriver(Driver, Protocol):
    """Measures intensity against wavelength."""

    def acquire(self, exposure_s: float, cancel: Event | None = None) -> Trace:
        """Return a spectrum taken wholly after this call began, always on the same wavelengths."""


class SwitchDriver(Driver, Protocol):
    """A 1 x N fibre switch. Outputs count from 1, and 0 is parked: no light passes."""

    def select(self, output: int) -> None:
        """Switch, and confirm it."""

    def read_selected(self) -> int:
        """Return the output in use."""


class ShutterDriver(Driver, Protocol):
    """Blocks a beam."""

    def set_open(self, is_open: bool) -> None:
        """Open or shut, and confirm it."""

    def read_open(self) -> bool:
        """Return whether light passes."""


class HeaterDriver(Driver, Protocol):
    """A bank of outputs for thermal phase shifters, under the vendor's channel numbers.

    One that can drive currents also has ``set_current(channel, current_ma)``.
    """

    def set_limits(self, channel: int, max_voltage_v: float, max_current_ma: float) -> None:
        """Set a heater's limits. A channel without limits refuses every voltage."""

    def set_voltage(self, channel: int, voltage_v: float) -> None:
        """Check the voltage against the limits, then set it."""

    def read_voltage(self, channel: int) -> float:
        """Return the output voltage in V."""

    def read_current(self, channel: int) -> float:
        """Return the output current in mA."""


def check_voltage(
    name: str, channel: int, voltage_v: float, limits: Mapping[int, tuple[float, float]]
) -> None:
    """Refuse a voltage beyond a channel's limits, and any on a channel without limits."""
    _check_drive(name, channel, voltage_v, "V", limits)


def check_current(
    name: str, channel: int, current_ma: float, limits: Mapping[int, tuple[float, float]]
) -> None:
    """Refuse a current beyond a channel's limits, and any on a channel without limits."""
    _check_drive(name, channel, current_ma, "mA", limits)


def _check_drive(
    name: str, channel: int, value: float, unit: str, limits: Mapping[int, tuple[float, float]]
) -> None:
    if channel not in limits:
        raise InputError(f"{name}: channel {channel} has no limits, so nothing is set")
    highest = limits[channel][unit == "mA"]
    if not 0 <= value <= highest:
        raise InputError(
            f"{name}: {value:g} {unit} is outside the limits of channel {channel}, "
            f"0 to {highest:g} {unit}"
        )


class PowerMeterDriver(Driver, Protocol):
    """Measures optical power, on one channel or on several."""

    @property
    def channels(self) -> Sequence[int]:
        """The vendor's channel numbers."""

    def read_power(self, duration_s: float, cancel: Event | None = None) -> NDArray[np.float64]:
        """Return each channel's power in W, averaged for about this long."""


class RouterDriver(Driver, Protocol):
    """Sends each source somewhere: a port ("1", "2", ...), "ref1", "ref2", "spec" or "off"."""

    def check_route(self, destinations: Sequence[str]) -> None:
        """Raise `InputError` unless the sources can be sent to these places."""

    def route(self, destinations: Sequence[str], cancel: Event | None = None) -> None:
        """Send source k to ``destinations[k]``."""
