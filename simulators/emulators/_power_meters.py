"""The Thorlabs PM100 and the Keysight N77xx."""

import math
import re

from lab_driver.simulators._internal import SimulatedPowerMeter
from lab_driver.simulators.emulators._emulator import WIRE_FAULTS, Emulator, number
from lab_driver.simulators.emulators._spectrometers import short_form

_READING_S = 0.01


class _Meter(Emulator):
    """Starts in dBm, as a last user may leave it. A wavelength out of range is ignored."""

    FAULTS = (*WIRE_FAULTS, "over_range")
    _SEPARATORS = rb"[\r\n;]"
    _RANGE_NM = (400.0, 1100.0)

    def __init__(self, meter: SimulatedPowerMeter) -> None:
        super().__init__()
        self.meter = meter
        self.power_cycle()

    def power_cycle(self) -> None:
        """Lose the unit and the wavelength."""
        self._in_watts = dict.fromkeys(self.meter.channels, False)
        self.wavelength_nm = dict.fromkeys(self.meter.channels, self._RANGE_NM[1])

    def _obey(self, command: bytes) -> None:
        header, _, value = command.decode("latin-1").upper().partition(" ")
        first, *rest = header.strip(":?").split(":")
        root, digits = re.fullmatch(r"(.*?)([0-9]{0,2})", first, re.DOTALL).groups()  # type: ignore[union-attr]
        key, channel = ":".join(map(short_form, (root, *rest))), int(digits or 1)
        if key == "*IDN" or channel in self.meter.channels:
            answer = self._answer(key + "?" * header.endswith("?"), channel, value.strip())
            self.reply("" if answer is None else answer + "\n")

    def _answer(self, key: str, channel: int, value: str) -> str | None:
        raise NotImplementedError

    def _power(self, channel: int) -> str:
        watts = self.meter.read_power(_READING_S)[self.meter.channels.index(channel)]
        shown = watts if self._in_watts[channel] else 10 * math.log10(max(1e3 * watts, 1e-12))
        return f"{9.9e37 if self.strikes('over_range') else shown:+.8E}"

    def _tune(self, channel: int, nm: float | None) -> None:
        if nm is not None and self._RANGE_NM[0] <= nm <= self._RANGE_NM[1]:
            self.wavelength_nm[channel] = nm


class Pm100Emulator(_Meter):
    """A PM100D with a silicon photodiode."""

    def _answer(self, key: str, channel: int, value: str) -> str | None:
        if key == "MEAS:POW?":
            return self._power(channel)
        if key == "SENS:CORR:WAV":
            self._tune(channel, number(value))
        elif key == "SENS:POW:UNIT":
            self._in_watts[channel] = value == "W"
        ends = dict(zip(("MIN", "MAX"), self._RANGE_NM, strict=True))
        return {
            "*IDN?": "Thorlabs,PM100D,P0000001,emulated",
            "SYST:SENS:IDN?": "S120C,000001,01-Jan-2026,1,18,33",
            "SYST:ERR?": '+0,"No error"',
            "SENS:CORR:WAV?": f"{ends.get(value, self.wavelength_nm.get(channel, 0)):E}",
            "SENS:POW:UNIT?": "W" if self._in_watts.get(channel) else "DBM",
        }.get(key)


class N77xxEmulator(_Meter):
    """An N7745A, with a wider range of wavelengths so that it sees the table's sources."""

    _RANGE_NM = (700.0, 1650.0)

    def _answer(self, key: str, channel: int, value: str) -> str | None:
        if key in ("READ:POW?", "FETC:POW?"):
            return self._power(channel)
        if key == "SENS:POW:WAV" and (given := number(value.removesuffix("NM"))) is not None:
            self._tune(channel, given if value.endswith("NM") else 1e9 * given)
        elif key == "SENS:POW:UNIT":
            self._in_watts[channel] = value in ("1", "W", "WATT")
        return {
            "*IDN?": "Keysight Technologies,N7745A,MY00000001,emulated",
            "SYST:ERR?": '+0,"No error"',
            "SENS:POW:WAV?": f"{1e-9 * self.wavelength_nm.get(channel, 0):+.8E}",
            "SENS:POW:UNIT?": f"+{self._in_watts.get(channel, False):d}",
        }.get(key)
