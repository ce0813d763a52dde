"""Qontrol Q8iv."""

import re
import threading
import warnings

from lab_driver.devices.drivers._instrument import NUMBER, WireInstrument
from lab_driver.devices.drivers._interfaces import Identity, check_voltage
from lab_driver.devices.drivers._settings import QontrolSettings
from lab_driver.errors import InputError, LabDriverWarning

_IDENTITY = r"([A-Za-z]\w+)-([0-9A-Fa-f]+)"
_ERRORS = {
    1: "over-voltage", 2: "over-current", 3: "a power error", 4: "a calibration error",
    10: "a bad command", 11: "a bad parameter", 12: "no such channel", 13: "forbidden",
}  # fmt: skip
_RESEND, _POWERED_UP = (14, 15), 90


class Q8iv(WireInstrument):
    """A chain of Qontrol Q8iv modules, whose channels count from 0.

    No voltage is written to a channel without limits, or beyond them. After a power cut the limits
    and voltages are written again. Closing leaves the outputs as they are.
    """

    _SETTINGS, _ENDS = QontrolSettings, ("\n", "\n")

    def _open(self) -> None:
        self._limits: dict[int, tuple[float, float]] = {}
        self._voltages: dict[int, float] = {}
        self._was_reset, self._alarm, self._busy = False, "", threading.RLock()
        if (model := self.identify().model) != "Q8iv":
            raise self._failure(f"it is a {model!r}, and this driver knows the Q8iv")
        self._full_scale = (self._read("vfull?"), self._read("ifull?"))

    def _resynchronise(self) -> None:
        self._skip_to("id?", _IDENTITY)

    def _overhear(self, text: str) -> bool:
        error = re.fullmatch(r"E(\d\d):(\d+)", text)
        code = int(error[1]) if error else None
        self._was_reset |= code == _POWERED_UP
        if error and code in (1, 2, 3, 4):
            self._alarm = f"{_ERRORS[int(error[1])]} on channel {int(error[2])}"
        return code == _POWERED_UP

    def _ask(self, request: str, reply: str) -> str:
        for _ in range(self.settings.retries + 1):
            answer = self._query(request, reply=rf"E(\d\d):\d+|{reply}")
            if answer[1] is None or int(answer[1]) not in _RESEND:
                break
        alarm, self._alarm = self._alarm, ""
        if answer[1] or alarm:
            # An alarm may have come ahead of the reply.
            self._line.in_step = False
            raise self._failure(f"{request}: {alarm or _ERRORS.get(int(answer[1]), answer[0])}")
        return answer[0]

    def _read(self, request: str) -> float:
        return float(self._ask(request, rf"{NUMBER} ?(?:V|mA)?").rstrip("VmA "))

    def _write_limits(self, channel: int) -> None:
        for quantity, limit in zip("vi", self._limits[channel], strict=True):
            self._ask(f"{quantity}max{channel:d}={limit:.4f}", "OK")

    def _restore(self) -> bool:
        was_reset, self._was_reset = self._was_reset, False
        if was_reset:
            for channel in self._limits:
                self._write_limits(channel)
            for channel, volts in self._voltages.items():
                self._ask(f"v{channel:d}={volts:.4f}", "OK")
            if self._voltages:
                message = f"{self.name} lost its power; its voltages were set again"
                warnings.warn(message, LabDriverWarning, stacklevel=3)
        return was_reset

    def identify(self) -> Identity:
        """Return the first module's model and serial number."""
        return Identity(*self._query("id?", reply=_IDENTITY).groups())  # type: ignore[arg-type]

    def set_limits(self, channel: int, max_voltage_v: float, max_current_ma: float) -> None:
        """Set a heater's limits, here and in the module."""
        volts, milliamps = self._full_scale
        if not (channel >= 0 and 0 < max_voltage_v <= volts and 0 < max_current_ma <= milliamps):
            raise InputError(
                f"{self.name}: channel {channel}: limits go up to {volts:g} V and {milliamps:g} mA"
            )
        with self._busy:
            self._limits[channel] = (max_voltage_v, max_current_ma)
            self._write_limits(channel)

    def set_voltage(self, channel: int, voltage_v: float) -> None:
        """Check the voltage against the limits, set it, and read it back."""
        check_voltage(self.name, channel, voltage_v, self._limits)
        with self._busy:
            self._read(f"v{channel:d}?")
            self._restore()
            self._ask(f"v{channel:d}={voltage_v:.4f}", "OK")
            self._voltages[channel] = voltage_v
            if abs((found := self.read_voltage(channel)) - voltage_v) > self.settings.tolerance_v:
                raise self._failure(f"channel {channel} gives {found:g} V, not {voltage_v:g} V")

    def _measure(self, request: str) -> float:
        with self._busy:
            value = self._read(request)
            return self._read(request) if self._restore() else value

    def read_voltage(self, channel: int) -> float:
        """Return the output voltage in V."""
        return self._measure(f"v{channel:d}?")

    def read_current(self, channel: int) -> float:
        """Return the output current in mA."""
        return self._measure(f"i{channel:d}?")
