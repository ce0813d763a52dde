"""A power meter behind the table."""

from collections.abc import Sequence
from threading import Event

import numpy as np
from numpy.typing import NDArray

from lab_driver.simulators._drivers import SimulatedDriver
from lab_driver.simulators._table import OpticalTable


class SimulatedPowerMeter(SimulatedDriver):
    """Photodiodes on some outputs. Each source stands for a laser of 1 mW, which drifts with it.

    Parameters
    ----------
    table : OpticalTable
    outputs : sequence of int
        The output, counted from 0, in front of each channel.
    channels : sequence of int, optional
    """

    role = "power meter"
    _LASER_W, _OFFSET_W, _NOISE_W, _RELATIVE_NOISE = 1e-3, 2e-8, 1e-9, 2e-3

    def __init__(
        self, table: OpticalTable, outputs: Sequence[int], channels: Sequence[int] | None = None
    ) -> None:
        super().__init__(table)
        self.outputs, self.coupling = list(outputs), 1.0
        self.channels = tuple(channels or range(1, len(self.outputs) + 1))
        # Its own stream, since meters are read from several threads.
        self._rng = np.random.default_rng([table.settings.seed, 11, *self.outputs])

    def read_power(self, duration_s: float, cancel: Event | None = None) -> NDArray[np.float64]:
        """Draw one reading."""
        table, size = self.table, len(self.outputs)
        table.advance(duration_s, cancel)
        shares = (table.gathering @ np.sum(np.abs(table.transfer()) ** 2, axis=1))[self.outputs]
        watts = self._LASER_W * table.brightness() * self.coupling * shares
        watts *= self._rng.normal(1, self._RELATIVE_NOISE, size)
        return watts + self._rng.normal(self._OFFSET_W, self._NOISE_W, size)


class SimulatedMeterSwitch(SimulatedDriver):
    """A switch before a meter. Its ``positions`` lead to the outputs, each with its own loss."""

    role = "switch"

    def __init__(self, meter: SimulatedPowerMeter, positions: Sequence[int]) -> None:
        super().__init__(meter.table)
        self._meter, self._positions = meter, list(positions)
        rng = np.random.default_rng([meter.table.settings.seed, 12])
        self._couplings = rng.uniform(0.7, 0.9, len(positions))
        self.select(0)

    def select(self, output: int) -> None:
        """Switch; 0 parks."""
        self._selected, self._meter.coupling = output, 0.0
        if output in self._positions:
            self._meter.outputs = [place := self._positions.index(output)]
            self._meter.coupling = self._couplings[place]

    def read_selected(self) -> int:
        """Return the position in use."""
        return self._selected
