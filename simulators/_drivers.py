"""Drivers that act on the virtual table."""

import math
from collections.abc import Callable, Mapping, Sequence
from threading import Event

import numpy as np

from lab_driver._route import OFF, SPECTROMETER, padded
from lab_driver.devices.drivers import Counts, Identity, Trace
from lab_driver.devices.drivers._internal import (
    check_current,
    check_placement,
    check_ports,
    check_voltage,
)
from lab_driver.errors import InstrumentError
from lab_driver.simulators._overlap import intensity_at
from lab_driver.simulators._table import OpticalTable

# The simulator's own figure, so that it cannot share a mistake with the delay stage's.
_LIGHT_MM_PER_FS = 2.99792458e-4
_STEPS_PER_PACED_MOVE = 20


class SimulatedDriver:
    """What the simulated instruments share."""

    role = "instrument"

    def __init__(self, table: OpticalTable) -> None:
        self.table = table

    def identify(self) -> Identity:
        """Say that this is a simulation."""
        return Identity(f"simulated {self.role}")

    def close(self) -> None:
        """Do nothing."""


class SimulatedAxis(SimulatedDriver):
    """An axis with a speed and limits, an endless rotator by default.

    ``on_move`` is told each new position.
    """

    role = "axis"

    def __init__(
        self,
        table: OpticalTable,
        on_move: Callable[[float], object] = lambda position: None,
        *,
        speed: float = 20.0,
        limits: tuple[float, float] = (-math.inf, math.inf),
        position: float = 0.0,
    ) -> None:
        super().__init__(table)
        self._on_move, self._speed, self._limits = on_move, speed, limits
        self.place(position)

    def place(self, position: float) -> None:
        """Put the axis somewhere, in no time."""
        self._position = position
        self._on_move(position)

    def read_position(self) -> float:
        """Return where the axis is."""
        return self._position

    def read_limits(self) -> tuple[float, float]:
        """Return the ends of the travel."""
        return self._limits

    def read_speed(self) -> float:
        """Return the speed, in units a second."""
        return self._speed

    def read_state(self) -> str:
        """Return "ready"."""
        return "ready"

    def move_to(self, target: float, cancel: Event | None = None) -> float:
        """Move on virtual time."""
        if not self._limits[0] <= target <= self._limits[1]:
            raise InstrumentError(f"{target:g} is beyond the simulated travel {self._limits}")
        steps = _STEPS_PER_PACED_MOVE if self.table.settings.pace else 1
        for position in np.linspace(self._position, target, steps + 1)[1:].tolist():
            self.table.advance(abs(position - self._position) / self._speed, cancel)
            self.place(position)
        return self._position


class SimulatedStage(SimulatedAxis):
    """The delay line of one source, counted from 0. It adds no delay at ``zero_mm``."""

    role = "delay stage"

    def __init__(
        self, table: OpticalTable, source: int = 0, *, passes: int = 2, zero_mm: float = 12.5
    ) -> None:
        def delay(position_mm: float) -> None:
            if source < table.sources:
                table.stage_delay_fs[source] = passes * (position_mm - zero_mm) / _LIGHT_MM_PER_FS

        speed, travel = table.settings.stage_speed_mm_s, table.settings.stage_travel_mm
        start = min(max(zero_mm, 0.0), travel)
        super().__init__(table, delay, speed=speed, limits=(0.0, travel), position=start)


class SimulatedCounter(SimulatedDriver):
    """Click detectors behind the table, for a continuously pumped pair: sources 1 and 2."""

    role = "counter"

    def __init__(
        self, table: OpticalTable, channels: Sequence[int] | None = None, window_ps: int = 1000
    ) -> None:
        super().__init__(table)
        self.channels = tuple(channels or range(1, table.detectors + 1))
        self.window_ps = window_ps

    def acquire(self, duration_s: float, cancel: Event | None = None) -> Counts:
        """Draw the counts of one acquisition."""
        table = self.table
        table.advance(duration_s, cancel)
        emitted = table.settings.pair_rate_hz * table.brightness() * duration_s
        light = table.transfer()[:, :2]
        gathering = table.gathering
        rates_hz = emitted / duration_s * gathering @ (np.abs(light) ** 2).sum(axis=1)
        # A detector that is blind for part of the time is, on average, a less efficient one.
        live = 1 / (1 + table.blind_time_s() * (rates_hz + table.settings.dark_rate_hz))
        first, second = light.T * np.sqrt(live[table.detector_of_ray])
        # direct[k, l]: the first photon takes ray k and the second ray l.
        direct = np.outer(first, second)
        interference = 2 * table.overlap(0, 1) * (direct * direct.T.conj()).real
        both = (
            gathering @ (np.abs(direct) ** 2 + np.abs(direct.T) ** 2 + interference) @ gathering.T
        )
        apart = np.triu(np.clip(both, 0, None), 1)
        # Two photons in one detector make one click.
        clicks = gathering @ (np.abs(first) ** 2 + np.abs(second) ** 2) - np.diag(both) / 2
        alone = np.clip(clicks - (apart + apart.T).sum(axis=1), 0, None)
        dark = table.settings.dark_rate_hz * duration_s
        pairs = table.rng.poisson(emitted * apart)
        singles = table.rng.poisson(emitted * alone + dark) + (pairs + pairs.T).sum(axis=1)
        mean = emitted * clicks + dark
        chance = np.outer(mean, mean) * 2 * self.window_ps * 1e-12 / duration_s
        pairs += table.rng.poisson(np.triu(chance, 1))
        return Counts(singles, pairs + pairs.T, duration_s)


class SimulatedSpectrometer(SimulatedDriver):
    """A 16-bit array with an offset, dark current, read noise and shot noise."""

    role = "spectrometer"
    _FULL_SCALE = 65535.0
    _PEAK_HZ = 40000.0
    _DARK_HZ = 50.0
    _OFFSET = 500.0
    _READ_NOISE = 5.0

    def __init__(self, table: OpticalTable, pixels: int = 1024) -> None:
        super().__init__(table)
        low = min(spectrum.wavelength_nm[0] for spectrum in table.spectra)
        high = max(spectrum.wavelength_nm[-1] for spectrum in table.spectra)
        margin = 0.1 * (high - low)
        self.wavelength_nm = np.linspace(low - margin, high + margin, pixels)

    def _warm_up(self) -> None:
        """Do the first spectrum's imports, which can outlast a client's deadline."""
        intensity_at(self.table.spectra[0], self.wavelength_nm)

    def acquire(self, exposure_s: float, cancel: Event | None = None) -> Trace:
        """Draw a spectrum of whichever source is routed here."""
        table, axis = self.table, self.wavelength_nm
        table.advance(exposure_s, cancel)
        rate_hz = np.full(len(axis), self._DARK_HZ)
        if SPECTROMETER in table.destinations:
            source = table.destinations.index(SPECTROMETER)
            shape = intensity_at(table.flaws.reported(table.spectra[source]), axis)
            rate_hz += self._PEAK_HZ * table.source_power[source] * shape / shape.max()
        floor = table.rng.normal(self._OFFSET, self._READ_NOISE, len(axis))
        counts = np.rint(table.rng.poisson(rate_hz * exposure_s) + floor)
        return Trace(axis, counts.clip(0, self._FULL_SCALE), self._FULL_SCALE)


class SimulatedRouter(SimulatedDriver):
    """Sends any source anywhere."""

    role = "router"
    _SWITCHING_S = 0.1

    def check_route(self, destinations: Sequence[str]) -> None:
        """Refuse a source or a port that does not exist."""
        check_ports(padded(destinations, self.table.sources), self.table.wiring.ports)

    def route(self, destinations: Sequence[str], cancel: Event | None = None) -> None:
        """Change the table's route."""
        self.check_route(destinations)
        self.table.advance(self._SWITCHING_S, cancel)
        self.table.route(destinations)


class SimulatedPlacement(SimulatedDriver):
    """Moves the detectors to any outputs."""

    role = "detector mover"
    _MOVING_S = 0.1

    def check_route(self, outputs: Sequence[str]) -> None:
        """Refuse anything but an output for each detector."""
        check_placement(outputs, self.table.detectors, self.table.wiring.ports)

    def route(self, outputs: Sequence[str], cancel: Event | None = None) -> None:
        """Put detector k at ``outputs[k]``."""
        self.check_route(outputs)
        self.table.advance(self._MOVING_S, cancel)
        self.table.placement = tuple(int(output) - 1 for output in outputs)


class SimulatedPath(SimulatedDriver):
    """The switch and the shutter behind one source: it serves as the driver of either."""

    role = "switch and shutter"

    def __init__(
        self, table: OpticalTable, source: int, outputs: Mapping[str, int], selected: int = 0
    ) -> None:
        super().__init__(table)
        self._source, self._selected, self._is_open = source, selected, True
        self._destinations = {output: destination for destination, output in outputs.items()}
        self._pass_light()

    def _pass_light(self) -> None:
        if self._source < self.table.sources:
            destination = self._destinations.get(self._selected, OFF)
            self.table.send(self._source, destination if self._is_open else OFF)

    def select(self, output: int) -> None:
        """Switch to an output; 0 parks."""
        self._selected = output
        self._pass_light()

    def read_selected(self) -> int:
        """Return the output in use."""
        return self._selected

    def set_open(self, is_open: bool) -> None:
        """Open or shut the shutter."""
        self._is_open = is_open
        self._pass_light()

    def read_open(self) -> bool:
        """Return whether the shutter is open."""
        return self._is_open


class SimulatedHeaters(SimulatedDriver):
    """Voltage outputs, each on a resistor of about 500 Ω."""

    role = "heater driver"

    def __init__(self, table: OpticalTable) -> None:
        super().__init__(table)
        self._voltages: dict[int, float] = {}
        self._changes: dict[int, tuple[float, float]] = {}
        self._limits: dict[int, tuple[float, float]] = {}
        self.resistances_ohm: dict[int, float] = {}

    def resistance_ohm(self, channel: int) -> float:
        """Return what is wired to an output."""
        return self.resistances_ohm.get(channel, 500.0)

    def apply(self, channel: int, voltage_v: float) -> None:
        """Set an output, whatever its limits."""
        if self.table.settings.heater_settling_s:
            self._changes[channel] = self.table.now_s, self.warmth_mw(channel)
        self._voltages[channel] = voltage_v

    def warmth_mw(self, channel: int) -> float:
        """Return the steady power that would give a heater the temperature that it has now."""
        power_mw = 1000 * self._voltages.get(channel, 0.0) ** 2 / self.resistance_ohm(channel)
        if channel not in self._changes:
            return power_mw
        since_s, before_mw = self._changes[channel]
        left = math.exp((since_s - self.table.now_s) / self.table.settings.heater_settling_s)
        return power_mw + left * (before_mw - power_mw)

    def wait(self, duration_s: float, cancel: Event | None = None) -> None:
        """Let virtual time pass."""
        self.table.advance(duration_s, cancel)

    def set_limits(self, channel: int, max_voltage_v: float, max_current_ma: float) -> None:
        """Set a heater's limits."""
        self._limits[channel] = (max_voltage_v, max_current_ma)

    def set_voltage(self, channel: int, voltage_v: float) -> None:
        """Check the voltage against the limits, then set it."""
        check_voltage("the simulated heater driver", channel, voltage_v, self._limits)
        self.apply(channel, voltage_v)

    def set_current(self, channel: int, current_ma: float) -> None:
        """Check the current against the limits, then set it."""
        check_current("the simulated heater driver", channel, current_ma, self._limits)
        self.apply(channel, current_ma * self.resistance_ohm(channel) / 1000)

    def read_voltage(self, channel: int) -> float:
        """Return the output voltage in V."""
        return self._voltages.get(channel, 0.0)

    def read_current(self, channel: int) -> float:
        """Return the output current in mA."""
        return 1000 * self.read_voltage(channel) / self.resistance_ohm(channel)
