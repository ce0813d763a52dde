"""Newport ESP300 and ESP301."""

import re

from lab_driver.devices.drivers._instrument import NUMBER
from lab_driver.devices.drivers._interfaces import Identity
from lab_driver.devices.drivers._motion import Axis, Status
from lab_driver.devices.drivers._settings import EspSettings

_MM_PER_UNIT = {2: 1.0, 3: 1e-3, 4: 25.4}
_LIMIT = "it has run into a limit switch"
_AXIS_ERRORS = {
    1: "a bad parameter", 3: "a following error", 4: _LIMIT, 5: _LIMIT, 6: "beyond a soft limit",
    7: "beyond a soft limit", 8: "no stage", 10: "too fast",
}  # fmt: skip
# The motor is off, homing was stopped, or it is under way: the status says what to do.
_PASSING = (13, 20, 30)
_VERSION = r"[ -~]*ESP[ -~]*"
_QUEUE_LENGTH = 32


class ESP300(Axis):
    """One linear axis of a Newport ESP300 or ESP301.

    The controller does not say whether an axis is homed. One whose motor is off is homed, since
    that is how it starts. PyMeasure's own class rounds targets to six digits and cannot stop.
    """

    _SETTINGS, _BAUD_RATE, _ENDS = EspSettings, 19200, ("\r", "\n")
    _is_homing = False

    def _open(self) -> None:
        unit = round(self._number("SN?"))
        if unit not in _MM_PER_UNIT:
            raise self._failure(f"its unit has the code {unit}; set it to mm, µm or inches")
        self._scale = _MM_PER_UNIT[unit]
        self._travel = (self._scale * self._number("SL?"), self._scale * self._number("SR?"))
        self._speed = self.settings.speed or self._scale * self._number("VA?") or 1.0
        # The queue of errors serves all axes, and so all their drivers.
        self._errors: dict[int, int] = self._line.__dict__.setdefault("errors_by_axis", {})
        self._pop_fault()

    def _resynchronise(self) -> None:
        self._skip_to("VE?", _VERSION)

    def _overhear(self, text: str) -> bool:
        return bool(re.match(r"E(?!SP)", text))

    def _number(self, command: str) -> float:
        return float(self._query(f"{self.settings.axis}{command}", reply=NUMBER)[0])

    def _set(self, *commands: str) -> None:
        requests = [f"{self.settings.axis}{command}" for command in (*commands, "MD?")]
        self._query(*requests, reply="[01]")

    def _pop_fault(self) -> str:
        for _ in range(_QUEUE_LENGTH):
            axis, code = divmod(int(self._query("TE?", reply=r"\d+")[0]), 100)
            if not (axis or code):
                break
            if axis and code not in _PASSING:
                self._errors.setdefault(axis, code)
        code = self._errors.pop(self.settings.axis, 0)
        return _AXIS_ERRORS.get(code, f"axis error {code}") if code else ""

    def identify(self) -> Identity:
        """Return the model and the scale in use."""
        version = self._query("VE?", reply=_VERSION)[0]
        return Identity(version, details={"axis": self.settings.axis, "mm_per_unit": self._scale})

    def _status(self) -> Status:
        moving, position = not self._number("MD?"), self._scale * self._number("TP")
        self._is_homing &= moving
        return Status(position, moving, bool(self._number("MO?")), fault=self._pop_fault())

    def _configure(self) -> None:
        self._set(f"VA{self._speed / self._scale:.7f}")

    def _begin_home(self) -> None:
        mode, self._is_homing = self.settings.home_mode, True
        self._set("MO", "OR" if mode is None else f"OR{mode}")

    def _begin_move(self, target: float) -> None:
        self._set(f"PA{target / self._scale:.7f}")

    def _halt(self) -> None:
        # A motor left on would pass for a homed one.
        self._set("ST", *["MF"] * self._is_homing)
