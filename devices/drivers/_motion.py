"""The one state machine of every stage and rotator."""

import math
import time
import warnings
from dataclasses import dataclass
from threading import Event

from lab_driver.devices.drivers._instrument import WireInstrument, pause
from lab_driver.errors import InputError, InstrumentError, LabDriverWarning

# How long a controller may take to report that it moves, or to settle after it has stopped.
_GRACE_S = 0.5
_SPARE_S = 10.0


@dataclass(frozen=True)
class Status:
    """What a controller says of itself. A limit switch is no fault: homing ends on one."""

    position: float
    moving: bool
    homed: bool
    at_limit: bool = False
    fault: str = ""


class Axis(WireInstrument):
    """An axis that is polled, never trusted to announce the end of a move.

    It has arrived when it is homed, at rest and within the tolerance of its target. Absolute moves
    are safe to repeat, so one that ends elsewhere is tried again.
    """

    unit = "mm"
    _travel = (-math.inf, math.inf)
    _speed = 1.0
    _tolerance = 5e-4
    _has_moved = False

    def _status(self) -> Status:
        raise NotImplementedError

    def _configure(self) -> None:
        """Write the settings that a power cycle loses."""

    def _begin_home(self) -> None:
        raise NotImplementedError

    def _begin_move(self, target: float) -> None:
        raise NotImplementedError

    def _halt(self) -> None:
        raise NotImplementedError

    def _offset(self, position: float, target: float) -> float:
        return position - target

    def read_position(self) -> float:
        """Return where the axis is."""
        return self._status().position

    def read_limits(self) -> tuple[float, float]:
        """Return the lowest and the highest target."""
        low, high = self.settings.limits or self._travel
        return max(low, self._travel[0]), min(high, self._travel[1])

    def read_speed(self) -> float:
        """Return the speed, in units a second."""
        return self._speed

    def read_state(self) -> str:
        """Return "ready", "not homed", "moving", or a description of a fault."""
        status = self._status()
        at_rest = "ready" if status.homed else "not homed"
        return status.fault or ("moving" if status.moving else at_rest)

    def move_to(self, target: float, cancel: Event | None = None) -> float:
        """Move, after homing if that is needed, and return the position reached."""
        low, high = self.read_limits()
        if not (math.isfinite(target) and low <= target <= high):
            raise InputError(
                f"{self.name}: {target:g} {self.unit} is outside its limits, {low:g} to {high:g}"
            )
        try:
            for attempt in range(self.settings.retries + 1):
                problem, position = self._attempt(target, cancel)
                if not problem:
                    self._has_moved = True
                    return target + self._offset(position, target)
                if attempt < self.settings.retries:
                    self._rest()
                    self._configure()
            raise self._failure(f"{problem} on its way to {target:g} {self.unit}")
        except BaseException as error:
            try:
                self._rest()
            except InstrumentError as second:
                cause = error if isinstance(error, InstrumentError) else second
                raise InstrumentError(f"{cause}; it could not be told to stop") from error
            raise

    def _attempt(self, target: float, cancel: Event | None) -> tuple[str, float]:
        status = self._status()
        if status.moving:
            status = self._rest()
        if not status.homed:
            if self._has_moved:
                message = f"{self.name} has lost its home, as after a power cut; homing it again"
                warnings.warn(message, LabDriverWarning, stacklevel=3)
            self._configure()
            self._begin_home()
            problem, status = self._follow(None, self.settings.home_timeout_s, cancel)
            if problem:
                return f"{problem} while homing,", status.position
        expected_s = abs(target - status.position) / self._speed
        self._begin_move(target)
        problem, status = self._follow(
            target, self.settings.move_timeout_s or 3 * expected_s + _SPARE_S, cancel
        )
        return problem, status.position

    def _follow(
        self, target: float | None, timeout_s: float, cancel: Event | None
    ) -> tuple[str, Status]:
        """Poll until the axis has arrived, or else say why another try is needed."""
        tolerance = self.settings.tolerance or self._tolerance
        began = changed = time.monotonic()
        last = math.inf
        while True:
            status, now = self._status(), time.monotonic()
            place = f"at {status.position:g} {self.unit}"
            if status.fault:
                raise self._failure(f"{status.fault} {place}")
            near = target is None or abs(self._offset(status.position, target)) <= tolerance
            if status.homed and near and not status.moving:
                return "", status
            if status.position != last:
                changed, last = now, status.position
            if not status.moving and now - changed > min(_GRACE_S, self.settings.stall_s):
                if status.at_limit:
                    raise self._failure(f"it has run into a limit switch {place}")
                return f"it stopped short {place}", status
            # Some controllers report no position while they home.
            if target is not None and now - changed > self.settings.stall_s:
                return f"it stalled {place}", status
            if now - began > timeout_s:
                raise self._failure(f"it is too slow: still {place} after {timeout_s:.3g} s")
            pause(self.settings.poll_s, cancel, self.name)

    def _rest(self) -> Status:
        self._halt()
        deadline = self._deadline(self.settings.stall_s + self.settings.timeout_s)
        while (status := self._status()).moving:
            if time.monotonic() > deadline:
                raise self._failure("it is still moving after it was told to stop")
            time.sleep(self.settings.poll_s)
        return status
