"""PyMeasure's own instruments as stages, rotators, switches, shutters, heaters and meters."""

import math
import time
from threading import Event
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from lab_driver.devices.drivers import _pymeasure_settings as _settings
from lab_driver.devices.drivers._interfaces import Identity, check_current, check_voltage
from lab_driver.devices.drivers._motion import Motion, Status
from lab_driver.devices.drivers._power_meters import average_power
from lab_driver.devices.drivers._pymeasure_link import Link
from lab_driver.errors import InputError, InstrumentError

# An axis that has drifted further than this many tolerances was moved, or has been restarted.
_DRIFT = 10
_HOMING_BEGINS_S = 0.5


def _finite(value: Any) -> float:
    if not math.isfinite(number := float(value)):
        raise ValueError(f"{value!r} is not a reading")
    return number


def _flag(value: Any) -> bool:
    """Python would take any text, such as "0" or a garbled reply, for true."""
    return {0.0: False, 1.0: True}[float(value)]


class _Role:
    _SETTINGS: ClassVar[type[_settings.RoleSettings]]
    _PROPERTIES: ClassVar[tuple[str, ...]] = ()
    _ACTIONS: ClassVar[tuple[str, ...]] = ()

    def __init__(self, *, name: str, **keys: Any) -> None:
        self.name = name
        self.settings: Any = self._SETTINGS.parse(keys)
        self._link = Link.share(self.settings, name)
        self._is_closed = False
        try:
            self._who = self._recognize()
            for key in (*self._PROPERTIES, *self._ACTIONS):
                given = getattr(self.settings, key) or ()
                for path in [given] if isinstance(given, str) else given:
                    if "{channel}" not in path:
                        self._link.check(path, action=key in self._ACTIONS)
            self._link.set_up(self.settings.setup)
            self._open()
        except BaseException:
            self.close()
            raise

    def _recognize(self) -> str:
        given = self.settings
        found = self._link.identity(given.identity) if given.identity else ""
        if given.identity_text and given.identity_text not in found:
            raise InstrumentError(f"{self.name}: it is {found!r}, and not {given.identity_text!r}")
        return found

    def _open(self) -> None:
        """Read what does not change."""

    def identify(self) -> Identity:
        """Name the class, and what the property ``identity`` says, if there is one."""
        return Identity(self.settings.instrument, self._who)

    def close(self) -> None:
        """Let go of the instrument. Safe to repeat."""
        if not self._is_closed:
            self._is_closed = True
            self._link.release()


class RoleAxis(_Role, Motion):
    """A stage or a rotator. It cannot tell of a restart, so a position that changes is a stop."""

    _SETTINGS = _settings.AxisRoleSettings
    _PROPERTIES = ("position", "target", "done", "moving", "enabled")
    _ACTIONS = ("enable", "home", "start", "stop")

    def _open(self) -> None:
        given = self.settings
        self.unit, size = _settings.UNITS[given.unit]
        self._scale, self._speed = size / (given.counts_per_unit or 1), given.speed
        self._tolerance = 0.1 if self.unit == "deg" else 5e-4
        if given.counts_per_unit:
            self._tolerance = max(self._tolerance, self._scale)
        self._homed = given.home is None
        self._homing_since: float | None = None
        self._left_at: float | None = None
        self._last = self._position()

    def identify(self) -> Identity:
        """Name the class, and the scale in use."""
        return Identity(self.settings.instrument, self._who, {f"{self.unit}_per_unit": self._scale})

    def _position(self) -> float:
        return self._scale * self._link.read(self.settings.position, _finite)

    def _status(self) -> Status:
        given, link = self.settings, self._link
        flag = given.done or given.moving
        moving = bool(flag) and link.read(flag, _flag) == bool(given.moving)
        position, tolerance = self._position(), given.tolerance or self._tolerance
        if not flag:
            moving = abs(position - self._last) > tolerance / 2
        self._last = position
        enabled = not given.enabled or link.read(given.enabled, _flag)
        if self._homing_since is not None:
            moving |= time.monotonic() < self._homing_since + _HOMING_BEGINS_S
            if not moving:
                self._homed, self._homing_since = enabled, None
        if self._left_at is not None and abs(position - self._left_at) > _DRIFT * tolerance:
            self._hold(f"it was moved from {self._left_at:g} {self.unit}, or restarted, and is")
        return Status(position, moving, self._homed, enabled=enabled)

    def move_to(self, target: float, cancel: Event | None = None) -> float:
        """Move, after homing if that is asked for, and return the position reached."""
        self._left_at = reached = super().move_to(target, cancel)
        return reached

    def release(self) -> None:
        """Allow moves again after a stop. The next one homes first, if ``home`` is given."""
        self._left_at, self._homed = None, self.settings.home is None
        super().release()

    def _configure(self) -> None:
        if self.settings.enable:
            self._link.call(self.settings.enable, repeatable=True)

    def _begin_home(self) -> None:
        self._link.call(self.settings.home)
        self._homing_since = time.monotonic()

    def _begin_move(self, target: float) -> None:
        given, self._left_at = self.settings, None
        if not (self._has_moved or given.enabled or given.home):
            self._configure()
        value = round(target / self._scale) if given.counts_per_unit else target / self._scale
        self._link.write(given.target or given.position, value, repeatable=False)
        if given.start:
            self._link.call(given.start)

    def _halt(self) -> None:
        # Some classes can stop only by cutting the drive, and that is then our own doing.
        self._homing_since, self._was_enabled = None, False
        if self.settings.stop:
            self._link.call(self.settings.stop, repeatable=True)


class _Selector(_Role):
    def _choose(self, path: str, value: Any) -> None:
        self._link.write(path, value)
        time.sleep(self.settings.settle_s)
        deadline = time.monotonic() + self.settings.timeout_s
        while (found := self._link.read(path)) != value:
            if time.monotonic() > deadline:
                raise InstrumentError(f"{self.name}: {path} stays {found!r}, and not {value!r}")
            time.sleep(self.settings.poll_s)


class RoleSwitch(_Selector):
    """A 1 x N switch, whose property takes the number of the output."""

    _SETTINGS, _PROPERTIES = _settings.SwitchRoleSettings, ("output",)

    def select(self, output: int) -> None:
        """Switch, and confirm it. 0 parks."""
        self._choose(self.settings.output, output or self.settings.parked)

    def read_selected(self) -> int:
        """Return the output in use."""
        parked = self.settings.parked
        return self._link.read(self.settings.output, lambda v: 0 if v == parked else int(v))


class RoleShutter(_Selector):
    """A shutter."""

    _SETTINGS, _PROPERTIES = _settings.ShutterRoleSettings, ("state",)

    def set_open(self, is_open: bool) -> None:
        """Open or shut, and confirm it."""
        given = self.settings
        self._choose(given.state, given.open_value if is_open else given.shut_value)

    def read_open(self) -> bool:
        """Return whether light passes."""
        given = self.settings
        meanings = {given.open_value: True, given.shut_value: False}
        return self._link.read(given.state, meanings.__getitem__)


class RoleHeaters(_Role):
    """A source of voltages or of currents. ``{channel}`` in a name stands for the channel."""

    _SETTINGS = _settings.HeaterRoleSettings
    _PROPERTIES = (
        "voltage",
        "current",
        "voltage_limit",
        "current_limit",
        "select",
        "enabled",
        "measured_voltage",
        "measured_current",
    )

    def _open(self) -> None:
        given = self.settings
        self._limits: dict[int, tuple[float, float]] = {}
        self._ma_per_unit = 1000.0 if given.current_unit == "A" else 1.0
        self._has_channels = bool(given.select) or "{channel}" in (given.voltage or given.current)

    def _at(self, channel: int, path: str) -> str:
        if self.settings.select:
            self._link.write(self.settings.select, channel)
            # Were the choice lost, another heater would get this one's drive.
            if (found := self._link.read(self.settings.select, _finite)) != channel:
                raise InstrumentError(f"{self.name}: it selects channel {found:g}, not {channel}")
        return path.replace("{channel}", str(channel))

    def set_limits(self, channel: int, max_voltage_v: float, max_current_ma: float) -> None:
        """Set a heater's limits. The instrument is given them with each drive."""
        if not self._has_channels and set(self._limits) - {channel}:
            raise InputError(f"{self.name}: for a second channel, use 'select' or '{{channel}}'")
        self._limits[channel] = (max_voltage_v, max_current_ma)

    def _drive(self, channel: int, key: str, value: float) -> None:
        given, (volts, milliamps) = self.settings, self._limits[channel]
        if (path := getattr(given, key)) is None:
            raise InputError(f"{self.name}: to drive a {key}, name its property in {key!r}")
        by_voltage = key == "voltage"
        # The drive comes first: on a bench supply, the other limit would let an old one through.
        writes = [(path, value if by_voltage else value / self._ma_per_unit)]
        writes += [
            (given.voltage_limit, volts),
            (given.current_limit, milliamps / self._ma_per_unit),
        ]
        writes += [(given.enabled, True)] * bool(value)
        read = self.read_voltage if by_voltage else self.read_current
        with self._link.lock:
            for member, setting in writes:
                if member:
                    self._link.write(self._at(channel, member), setting, repeatable=False)
        deadline = time.monotonic() + given.timeout_s
        tolerance = given.tolerance_v if by_voltage else given.tolerance_ma
        while abs((found := read(channel)) - value) > tolerance:
            if time.monotonic() > deadline:
                unit = "V" if by_voltage else "mA"
                raise InstrumentError(
                    f"{self.name}: channel {channel} gives {found:g} {unit}, not {value:g} {unit}"
                )
            time.sleep(given.poll_s)

    def set_voltage(self, channel: int, voltage_v: float) -> None:
        """Check the voltage against the limits, set it, and read it back."""
        check_voltage(self.name, channel, voltage_v, self._limits)
        self._drive(channel, "voltage", voltage_v)

    def set_current(self, channel: int, current_ma: float) -> None:
        """Check the current against the limits, set it, and read it back."""
        check_current(self.name, channel, current_ma, self._limits)
        self._drive(channel, "current", current_ma)

    def _measure(self, channel: int, path: str) -> float:
        with self._link.lock:
            return self._link.read(self._at(channel, path), _finite)

    def read_voltage(self, channel: int) -> float:
        """Return the output voltage in V."""
        return self._measure(channel, self.settings.measured_voltage)

    def read_current(self, channel: int) -> float:
        """Return the output current in mA."""
        return self._ma_per_unit * self._measure(channel, self.settings.measured_current)


class RolePowerMeter(_Role):
    """A power meter, with a channel for each property that is named."""

    _SETTINGS, _PROPERTIES = _settings.PowerRoleSettings, ("power",)

    def _open(self) -> None:
        self.channels = tuple(range(1, len(self.settings.power) + 1))

    def _watts(self, path: str) -> float:
        value, unit = self._link.read(path, _finite), self.settings.unit
        if unit == "dBm":
            return 1e-3 * 10 ** min(value / 10, 30)
        return value * {"W": 1.0, "mW": 1e-3, "uW": 1e-6}[unit]

    def read_power(self, duration_s: float, cancel: Event | None = None) -> NDArray[np.float64]:
        """Return each channel's power in W, averaged for about this long."""
        paths = self.settings.power
        return average_power(self.name, lambda: [*map(self._watts, paths)], duration_s, cancel)
