"""Optical power meters: Thorlabs PM100 and Keysight N77xx."""

import time
from collections.abc import Callable, Sequence
from threading import Event

import numpy as np
from numpy.typing import NDArray

from lab_driver.devices.drivers._instrument import NUMBER, WireInstrument, pause
from lab_driver.devices.drivers._instrument_settings import N77Settings, PowerMeterSettings
from lab_driver.devices.drivers._interfaces import Identity
from lab_driver.errors import InputError, InstrumentError

_IDENTITY = r"[ -+.-~]+,([ -+.-~]+),([ -+.-~]*),[ -~]*"
# SCPI writes "beyond the range" as 9.9e37.
_OVER_RANGE = 1e20


def average_power(
    name: str, read: Callable[[], Sequence[float]], duration_s: float, cancel: Event | None
) -> NDArray[np.float64]:
    """Return the mean of as many readings as fit into the time, and of at least one."""
    ends, total, readings = time.monotonic() + duration_s, np.zeros(()), 0
    while not readings or time.monotonic() < ends:
        pause(0, cancel, name)
        watts = np.asarray(read(), dtype=float)
        if not (np.abs(watts) < _OVER_RANGE).all():
            raise InstrumentError(f"{name}: the light is beyond its range; dim it")
        total, readings = total + watts, readings + 1
    return total / readings


class _ScpiMeter(WireInstrument):
    _ENDS = ("\n", "\n")
    _MODEL = ""

    def _open(self) -> None:
        self.channels = self.settings.channels
        if not (model := self.identify().model).upper().startswith(self._MODEL):
            raise self._failure(
                f"it is a {model!r}, and this driver knows the {self._MODEL} family"
            )

    def _resynchronise(self) -> None:
        self._skip_to("*IDN?", _IDENTITY)

    def identify(self) -> Identity:
        """Return the model, the serial number and the wavelength that it corrects for."""
        model, serial = self._query("*IDN?", reply=_IDENTITY).groups()
        return Identity(model.strip(), serial.strip(), {"wavelength_nm": self._wanted_nm})

    @property
    def _wanted_nm(self) -> float:
        return self.settings.wavelength_nm

    def _prepare(self, channel: int) -> float:
        """Choose watts, automatic ranges and the wavelength. Return the wavelength in use."""
        raise NotImplementedError

    def _read(self, channel: int) -> float:
        raise NotImplementedError

    def _in_watts(self, channel: int) -> bool:
        raise NotImplementedError

    def read_power(self, duration_s: float, cancel: Event | None = None) -> NDArray[np.float64]:
        """Return each channel's power in W, averaged for about this long."""
        for _ in range(self.settings.retries + 1):
            found = [self._prepare(channel) for channel in self.channels]
            watts = average_power(
                self.name,
                lambda: [self._read(channel) for channel in self.channels],
                duration_s / self.settings.speedup,
                cancel,
            )
            is_tuned = all(abs(nm - self._wanted_nm) <= 1 for nm in found)
            # A restart on the way may have turned watts into dBm.
            if is_tuned and all(map(self._in_watts, self.channels)):
                return watts
        if not is_tuned:
            raise InputError(f"{self.name}: its sensor does not take {self._wanted_nm:g} nm")
        raise self._failure("it does not stay in watts")


class PM100(_ScpiMeter):
    """A Thorlabs PM100D, PM100A, PM100USB or PM101, with a photodiode or a thermal sensor."""

    _SETTINGS, _MODEL = PowerMeterSettings, "PM10"

    def _prepare(self, channel: int) -> float:
        requests = ("SENS:POW:UNIT W", "SENS:POW:RANG:AUTO 1", f"SENS:CORR:WAV {self._wanted_nm:g}")
        return float(self._query(*requests, "SENS:CORR:WAV?", reply=NUMBER)[0])

    def _read(self, channel: int) -> float:
        return float(self._query("MEAS:POW?", reply=NUMBER)[0])

    def _in_watts(self, channel: int) -> bool:
        return self._query("SENS:POW:UNIT?", reply="(?i)W|DBM")[0].upper() == "W"


class N77xx(_ScpiMeter):
    """A Keysight N7744, N7745, N7747 or N7748. Its channels are read in turn."""

    _SETTINGS, _MODEL = N77Settings, "N77"

    def _prepare(self, channel: int) -> float:
        settings = ("UNIT 1", "RANG:AUTO 1", "ATIME 0.02s", f"WAV {self._wanted_nm:g}nm", "WAV?")
        requests = (f":SENS{channel:d}:POW:{setting}" for setting in settings)
        return 1e9 * float(self._query(*requests, reply=NUMBER)[0])

    def _read(self, channel: int) -> float:
        return float(self._query(f":READ{channel:d}:POW?", reply=NUMBER)[0])

    def _in_watts(self, channel: int) -> bool:
        return self._query(f":SENS{channel:d}:POW:UNIT?", reply=r"\+?([01])")[1] == "1"
