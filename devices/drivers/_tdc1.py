"""S-Fifteen TDC1."""

import math
import time
from collections.abc import Iterator
from contextlib import suppress
from threading import Event

import numpy as np

from lab_driver.devices.drivers._instrument import WireInstrument, pause
from lab_driver.devices.drivers._instrument_settings import Tdc1Settings
from lab_driver.devices.drivers._interfaces import DataLost, Identity, TagBlock
from lab_driver.formats._internal import split_masks

_TICK_PS, _WRAP_TICKS, _TICKS_A_MS = 2000, 1 << 27, 500_000
_FILLER, _INPUTS = 0x10, 0xF
_LONGEST_GATE_MS = 65535
_AFTER_GATE_S, _QUIET_S = 0.02, 0.03
_IDENTITY = r"[ -~]*TDC1[ -~]*"


class TDC1(WireInstrument):
    """An S-Fifteen TDC1 in timestamp mode. Its tick is 2 ns.

    The stream has no end marker. As the maker does, it is read for the gate and 20 ms more,
    aborted, and drained. The reply to ``*IDN?`` then shows that the instrument is still there.
    """

    _SETTINGS = Tdc1Settings

    def _open(self) -> None:
        self.channels = self.settings.channels
        self._identity = self.identify().model

    def _resynchronise(self) -> None:
        self.write("abort")
        self.write("*IDN?")
        deadline = self._deadline()
        while "TDC1" not in self._line.take_reply(deadline):
            pass

    def identify(self) -> Identity:
        """Return the model and its tick."""
        return Identity(self._query("*IDN?", reply=_IDENTITY)[0], details={"tick_ps": _TICK_PS})

    def stream(self, duration_s: float, cancel: Event | None = None) -> Iterator[TagBlock]:
        """Yield the tags of one acquisition, of whole milliseconds."""
        gates = math.ceil(1000 * duration_s / _LONGEST_GATE_MS)
        gate_ms = max(round(1000 * duration_s / gates), 1)
        volts = self.settings.threshold_v
        level = self.settings.level if volts is None else f"{'POS' if volts > 0 else 'NEG'} {volts}"
        for gate in range(gates):
            # Set each time, since a power cut would reset them unnoticed.
            self._query(level, "timestamp", "mode?", reply="3")
            with self._line.lock:
                self._line.in_step = False
                try:
                    yield from self._decode(gate_ms, gate * (gate_ms + 1000) * 10**9, cancel)
                    self._line.in_step = True
                except OSError as error:
                    self._line.outages += 1
                    self._line.close()
                    raise DataLost(f"{self.name}: its stream broke off ({error})") from error
                finally:
                    if not self._line.in_step and not self._line.is_new:
                        with suppress(OSError):
                            self.write("abort")

    def _words(self, gate_ms: int, cancel: Event | None) -> Iterator[bytes]:
        self.write(f"INPKT;time {gate_ms};counts?;")
        gate_s = gate_ms / 1000 / self.settings.speedup
        ends = time.monotonic() + 1.001 * gate_s + _AFTER_GATE_S / self.settings.speedup
        marker, quiet_s = self._identity.encode(), _QUIET_S / self.settings.speedup
        heard, held, aborted, asked = ends, b"", False, False
        latest = self._deadline(2 * gate_s + 30 * self.settings.timeout_s)
        while not (held.endswith(b"\n") and held.rstrip().endswith(marker)):
            pause(0, cancel, self.name)
            if not aborted and time.monotonic() >= ends:
                self.write("abort")
                aborted, heard = True, time.monotonic()
            if fresh := self._line.take_waiting(quiet_s > 1e-3 or asked or not aborted):
                held, heard = held + fresh, max(time.monotonic(), ends)
            elif aborted and not asked and time.monotonic() > heard + quiet_s:
                self.write("*IDN?")
                asked = True
            if time.monotonic() > min(heard + self.settings.timeout_s, latest):
                raise DataLost(f"{self.name}: its stream stopped before its end")
            if (whole := (len(held) - len(marker) - 8) // 4 * 4) > 0:
                yield held[:whole]
                held = held[whole:]
        rest = held[: held.rindex(marker)]
        if len(rest) % 4:
            raise DataLost(f"{self.name}: its stream has slipped, as it does when it overflows")
        yield rest

    def _decode(self, gate_ms: int, start_ps: int, cancel: Event | None) -> Iterator[TagBlock]:
        last, elapsed, gate_ticks = None, 0, gate_ms * _TICKS_A_MS
        for data in filter(None, self._words(gate_ms, cancel)):
            words = np.frombuffer(data, "<u4").astype(np.int64)
            steps = np.diff(words >> 5, prepend=words[0] >> 5 if last is None else last)
            ticks = elapsed + np.cumsum(steps % _WRAP_TICKS)
            last, elapsed = words[-1] >> 5, int(ticks[-1])
            events = words & _FILLER == 0
            if elapsed > 1.01 * gate_ticks + _TICKS_A_MS or not (words[events] & _INPUTS).all():
                raise DataLost(f"{self.name}: its stream is garbled, as it is when it overflows")
            times, inputs = split_masks(
                start_ps + _TICK_PS * ticks[events], words[events] & _INPUTS
            )
            yield TagBlock(times, inputs, 0.0)
        # Fillers mark every wrap of the clock, even in the dark.
        if (elapsed if last is not None else -_WRAP_TICKS) < gate_ticks - 2 * _WRAP_TICKS:
            raise DataLost(f"{self.name}: part of its stream is missing")
        yield TagBlock(np.zeros(0, np.int64), np.zeros(0, np.uint8), gate_ms / 1000)
