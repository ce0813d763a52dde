"""Click patterns of heralded sources in closed form, for long runs.

For thermal sources, the chance that a set of detectors stays dark is one over a determinant
(MacMahon's master theorem). Inclusion and exclusion then give each pattern, exactly, with any
number of pairs in a pulse.
"""

import itertools
from collections.abc import Sequence
from functools import lru_cache
from threading import Event

import numpy as np
from numpy.typing import NDArray

from lab_driver._types import Floats
from lab_driver.devices.drivers import Counts
from lab_driver.simulators._drivers import SimulatedDriver
from lab_driver.simulators._table import OpticalTable

_MOST_PORTS_WITH_TRIPLES = 6


@lru_cache(maxsize=16)
def _small_sets(count: int, largest: int) -> tuple[Floats, Floats]:
    """Return the members of each set up to a size, and the signs of inclusion and exclusion."""
    sets = [s for size in range(largest + 1) for s in itertools.combinations(range(count), size)]
    members = np.array([np.bincount(chosen, minlength=count) for chosen in sets], dtype=float)
    sizes = members.sum(axis=1)
    return members, (members @ members.T == sizes) * (-1.0) ** (sizes[:, None] - sizes)


class SimulatedPatternCounter(SimulatedDriver):
    """Counts the patterns of up to three outputs and three heralds.

    Above six ports it stops at two and two, unless only three sources are lit. The flaw
    ``dead_time`` lowers each detector's efficiency by its mean rate; ``dead_time_ps`` is not used.

    Parameters
    ----------
    table : OpticalTable
    channels : sequence of int, optional
        One for each output, then one for each herald.
    window_ps : int
    period_ps : float
        Of the pulsed pump.
    """

    role = "pattern counter"

    def __init__(
        self,
        table: OpticalTable,
        channels: Sequence[int] | None = None,
        window_ps: int = 1000,
        period_ps: float = 12_500.0,
    ) -> None:
        super().__init__(table)
        self.channels = tuple(channels or range(1, table.detectors + table.sources + 1))
        self.window_ps, self._period_ps = window_ps, period_ps

    def _silence(self, outputs: Floats, heralds: Floats) -> Floats:
        """Return the chance in a pulse of no click in each set of outputs and each of heralds."""
        table, chances = self.table, self.table.pair_probabilities()
        transfer, unit = table.transfer(), np.eye(table.sources)
        blind_pulses = table.blind_time_s(self._period_ps) * 1e12 / self._period_ps
        clicks = table.gathering @ np.abs(transfer) ** 2 @ chances
        transfer /= np.sqrt(1 + blind_pulses * clicks)[table.detector_of_ray, None]
        rays = outputs[:, table.detector_of_ray]
        heralding = table.herald_efficiency / (1 + blind_pulses * chances * table.herald_efficiency)
        missed = unit - np.einsum("si,ik,il->skl", rays, transfer.conj(), transfer) * table.gram()
        unheralded = chances * (1 - heralds * heralding)
        determinants = [np.linalg.det(unit - row[:, None] * missed).real for row in unheralded]
        watched = outputs.sum(axis=1)[:, None] + heralds.sum(axis=1)
        darks = table.settings.dark_rate_hz * 2e-12 * self.window_ps * watched
        return np.prod(1 - chances) * np.exp(-darks) / np.transpose(determinants)

    def expected(self, duration_s: float) -> tuple[NDArray[np.bool_], Floats, Floats]:
        """Return each pattern's channels and mean count, and the mean pairs.

        The diagonal of the pairs holds the singles.
        """
        table, pulses = self.table, duration_s * 1e12 / self._period_ps
        lit = int(np.abs(table.transfer()).any(axis=0).sum())
        largest = 3 if table.detectors <= _MOST_PORTS_WITH_TRIPLES or lit <= 3 else 2
        outputs, over_outputs = _small_sets(table.detectors, largest)
        heralds, over_heralds = _small_sets(table.sources, largest)
        means = pulses * over_outputs @ self._silence(1 - outputs, 1 - heralds) @ over_heralds.T
        members = np.hstack([outputs.repeat(len(heralds), 0), np.tile(heralds, (len(outputs), 1))])
        members, means = members[1:], means.ravel()[1:].clip(0)

        few = [sets[sets.sum(axis=1) <= 2] for sets in (outputs, heralds)]
        clicks = pulses * _inclusive(self._silence(*few), *few)
        # Dark counts between the pulses are alone in their windows.
        between = max(1 - 2 * self.window_ps / self._period_ps, 0)
        lone = table.settings.dark_rate_hz * duration_s * between
        means += lone * (members.sum(axis=1) == 1)
        return members > 0, means, clicks + lone * np.eye(len(clicks))

    def acquire(self, duration_s: float, cancel: Event | None = None) -> Counts:
        """Draw the counts of one acquisition."""
        self.table.advance(duration_s, cancel)
        rng, (members, means, clicks) = self.table.rng, self.expected(duration_s)
        counts = rng.poisson(means)
        larger = rng.poisson(np.triu(clicks - (members.T * means) @ members).clip(0))
        seen = members[counts > 0]
        pairs = (seen.T * counts[counts > 0]) @ seen + larger + np.triu(larger, 1).T
        singles = pairs.diagonal().copy()
        np.fill_diagonal(pairs, 0)
        patterns = {
            tuple(sorted(itertools.compress(self.channels, row))): count
            for row, count in zip(seen.tolist(), counts[counts > 0].tolist(), strict=True)
        }
        return Counts(singles, pairs, duration_s, patterns)


def _inclusive(silence: Floats, outputs: Floats, heralds: Floats) -> Floats:
    """Return the chance that two channels click, whatever the others do."""
    modes, count = outputs.shape[1], outputs.shape[1] + heralds.shape[1]
    quiet = np.empty((count, count))
    for row, column in np.argwhere(np.isin(outputs.sum(1)[:, None] + heralds.sum(1), (1, 2))):
        chosen = [*np.flatnonzero(outputs[row]), *modes + np.flatnonzero(heralds[column])]
        quiet[chosen[0], chosen[-1]] = quiet[chosen[-1], chosen[0]] = silence[row, column]
    return 1 - quiet.diagonal() - quiet.diagonal()[:, None] + quiet
