"""One power meter with one channel, which visits the outputs in turn."""

import math
from collections.abc import Callable, Sequence
from threading import Event

import numpy as np
from numpy.typing import NDArray

from lab_driver.devices.drivers._interfaces import Identity, PowerMeterDriver, SwitchDriver
from lab_driver.devices.drivers._operator import Operator

# Two outputs seldom agree this well, and one output read twice nearly always does.
_SAME_SHARE = 0.01
_ABOVE_ZERO = 10


class _MovedMeter:
    """Stands for a meter with a channel at each place."""

    def __init__(self, meter: PowerMeterDriver, places: int) -> None:
        self._meter, self.channels = meter, tuple(range(1, places + 1))
        self._zero_w = 0.0

    def identify(self) -> Identity:
        """Return the meter's identity."""
        return self._meter.identify()

    def close(self) -> None:
        """Do nothing: whoever opened the meter closes it."""

    def _read(self, duration_s: float, cancel: Event | None) -> float:
        return float(self._meter.read_power(duration_s, cancel)[0])

    def read_zero(self, duration_s: float, cancel: Event | None = None) -> NDArray[np.float64]:
        """Return the reading in the dark, which is the same at every place."""
        self._zero_w = self._read(duration_s, cancel)
        return np.full(len(self.channels), self._zero_w)


class SwitchedMeter(_MovedMeter):
    """A meter behind a fibre switch, whose ``positions`` lead to the outputs in order."""

    def __init__(
        self, meter: PowerMeterDriver, switch: SwitchDriver, positions: Sequence[int]
    ) -> None:
        super().__init__(meter, len(positions))
        self._switch, self._positions = switch, positions

    def read_power(self, duration_s: float, cancel: Event | None = None) -> NDArray[np.float64]:
        """Average this long at each output."""
        watts = []
        for position in self._positions:
            self._switch.select(position)
            watts.append(self._read(duration_s, cancel))
        return np.array(watts)


class CarriedMeter(_MovedMeter):
    """A meter that the operator takes to each of the ``places``, such as "output 2"."""

    by_hand = True

    def __init__(
        self,
        meter: PowerMeterDriver,
        places: Sequence[str],
        *,
        confirm: Callable[[str], object] | None = None,
        timeout_s: float = 86400.0,
    ) -> None:
        super().__init__(meter, len(places))
        self._places, self._operator, self.timeout_s = places, Operator(confirm), timeout_s
        self._left_at: int | None = None

    def read_power(self, duration_s: float, cancel: Event | None = None) -> NDArray[np.float64]:
        """Average this long at each place, beginning where the meter stands."""
        here, self._left_at, watts = self._left_at, None, np.zeros(len(self._places))
        order = list(range(len(watts)))[:: -1 if here else 1]
        for number, place in enumerate(order):
            heading = f"Reading {number + 1} of {len(order)} for this input"
            question = f"{heading}\nConnect {self._places[place]} to the power meter."
            if place != here:
                self._operator.ask(question, self.timeout_s, cancel)
            watts[place] = self._read(duration_s, cancel)
            if number and self._look_alike(watts[place], watts[before := order[number - 1]]):
                doubt = f"Please look again: the meter still seems to be at {self._places[before]}."
                self._operator.ask(f"{doubt}\n{question}", self.timeout_s, cancel)
                watts[place] = self._read(duration_s, cancel)
        self._left_at = order[-1]
        return watts

    def _look_alike(self, now_w: float, before_w: float) -> bool:
        is_lit = now_w > _ABOVE_ZERO * abs(self._zero_w)
        return is_lit and math.isclose(now_w, before_w, rel_tol=_SAME_SHARE)
