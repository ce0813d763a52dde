"""Detectors behind the table, photon by photon."""

import itertools
import math
from collections.abc import Iterator, Sequence
from threading import Event

import numpy as np
from numpy.typing import NDArray

from lab_driver._types import Matrix
from lab_driver.devices.drivers import TagBlock
from lab_driver.errors import InputError
from lab_driver.multiphoton import distribution
from lab_driver.simulators._drivers import SimulatedDriver
from lab_driver.simulators._overlap import pair_overlap
from lab_driver.simulators._table import OpticalTable

Times = NDArray[np.int64]
Masks = NDArray[np.uint64]

_EMISSIONS_A_BLOCK = 400_000
_MOST_INTERFERING = 4
_ONE = np.uint64(1)


class SimulatedTagger(SimulatedDriver):
    """Time tags of click detectors, with jitter, cable delays, dark counts and dead time.

    Heralded sources are pulsed, and each emits a thermal number of pairs. Up to four photons of one
    pulse interfere exactly; five or more pass as distinguishable ones. The dead time extends: every
    hit restarts it. It is ``dead_time_ps``, unless the flaw ``dead_time`` sets it.

    Parameters
    ----------
    table : OpticalTable
    channels : sequence of int, optional
        One for each output, then one for each herald.
    heralded : bool
        If false, sources 1 and 2 are the two photons of a continuously pumped pair.
    period_ps : float
        Of the pulsed pump.

    Attributes
    ----------
    cable_delays_ps : ndarray
        Hidden, in the order of ``channels``.
    """

    role = "time tagger"

    def __init__(
        self,
        table: OpticalTable,
        channels: Sequence[int] | None = None,
        *,
        heralded: bool = True,
        period_ps: float = 12_500.0,
    ) -> None:
        super().__init__(table)
        count = table.detectors + heralded * table.sources
        self.channels = tuple(channels or range(1, count + 1))
        if len(self.channels) != count or count > 64:
            raise InputError(f"this table needs {count} channels, and 64 is the limit")
        self._heralded, self._period_ps = heralded, round(period_ps)
        spread_ps = table.settings.cable_spread_ps * heralded
        cables = np.random.default_rng([table.settings.seed, 3])
        self.cable_delays_ps = cables.integers(0, spread_ps + 1, count)
        self._ray_bits = _bits(table.detectors)[table.detector_of_ray]
        self._last_hit_ps = np.full(count, -(2**62))
        self._dead_time_ps = table.settings.dead_time_ps
        if share := table.flaws.dead_time:
            # With every hit restarting it, the share that is kept falls exponentially.
            extending = -math.log(1 - share) * (1 - share) / share
            blind_s = table.blind_time_s(period_ps if heralded else None) * extending
            self._dead_time_ps = round(min(blind_s, 1.0) * 1e12)

    def _warm_up(self) -> None:
        """Do the first count's imports and compilation, which can outlast a client's deadline."""
        spectrum, three = self.table.spectra[0], np.eye(3, dtype=complex)
        pair_overlap(spectrum, spectrum, self.table.settings.pair_kind)(np.zeros(1))
        if self._heralded:
            _fates(three, three, np.arange(3), _bits(3))

    def stream(self, duration_s: float, cancel: Event | None = None) -> Iterator[TagBlock]:
        """Yield the tags of one acquisition."""
        table, settings = self.table, self.table.settings
        pulsed_hz = table.sources * settings.pair_probability * 1e12 / self._period_ps
        rate_hz = pulsed_hz if self._heralded else settings.pair_rate_hz
        rate_hz += settings.dark_rate_hz * len(self.channels)
        blocks = max(math.ceil(rate_hz * duration_s / _EMISSIONS_A_BLOCK), 1)
        span_ps = round(duration_s / blocks * 1e12)
        for _ in range(blocks):
            start_ps = table.now_ps
            table.advance(duration_s / blocks, cancel)
            times, masks = (self._pulses if self._heralded else self._pairs)(span_ps)
            yield TagBlock(*self._detect(times, masks, start_ps, span_ps), duration_s / blocks)

    def _pairs(self, span_ps: int) -> tuple[Times, Masks]:
        table = self.table
        count = table.rng.poisson(table.settings.pair_rate_hz * table.brightness() * span_ps / 1e12)
        first, second = table.transfer().T[:2]
        fates = _two_photon_fates(first, second, table.overlap(0, 1), self._ray_bits)
        masks = self._draw(*fates, count)
        return np.sort(table.rng.integers(0, max(span_ps, 1), count)), masks

    def _pulses(self, span_ps: int) -> tuple[Times, Masks]:
        table, rng, pulses = self.table, self.table.rng, span_ps // self._period_ps
        emitting = [_successes(rng, chance, pulses) for chance in table.pair_probabilities()]
        used = np.sort(np.concatenate(emitting), kind="stable")
        used = used[np.diff(used, prepend=-1) > 0]
        pairs = np.zeros((table.sources, len(used)), dtype=np.uint8)
        masks = np.zeros(len(used), dtype=np.uint64)
        for source, chance in enumerate(table.pair_probabilities()):
            place = used.searchsorted(emitting[source])
            pairs[source, place] = number = rng.geometric(1 - chance, len(place))
            seen = rng.random(len(place)) >= (1 - table.herald_efficiency[source]) ** number
            masks[place[seen]] |= _ONE << np.uint64(table.detectors + source)
        transfer, gram, photons = table.transfer(), table.gram(), pairs.sum(axis=0)
        apart = (photons == 1) | (photons > _MOST_INTERFERING)
        for source, column in enumerate(transfer.T):
            for earlier in range(int(pairs[source].max(initial=0, where=apart))):
                place = np.flatnonzero(apart & (pairs[source] > earlier))
                masks[place] |= self._draw(self._ray_bits, np.abs(column) ** 2, len(place))
        together = np.flatnonzero(~apart)
        codes = np.ascontiguousarray(pairs[:, together].T).view(f"V{table.sources}").ravel()
        kinds, kind_of = np.unique(codes, return_inverse=True)
        for kind in range(len(kinds)):
            place = together[kind_of == kind]
            inputs = np.repeat(np.arange(table.sources), pairs[:, place[0]])
            masks[place] |= self._draw(*_fates(transfer, gram, inputs, self._ray_bits), len(place))
        return used * self._period_ps, masks

    def _draw(self, masks: Masks, chances: NDArray[np.float64], count: int) -> Masks:
        """Draw sets of detectors that click. What the chances leave over is no click."""
        choice = np.cumsum(chances.clip(0)).searchsorted(self.table.rng.random(count), "right")
        return np.append(masks, np.uint64(0))[choice]

    def _detect(
        self, times: Times, masks: Masks, start_ps: int, span_ps: int
    ) -> tuple[Times, NDArray[np.int32]]:
        rng, settings, found = self.table.rng, self.table.settings, []
        for slot, bit in enumerate(_bits(len(self.channels))):
            lit = times[(masks & bit) > 0]
            lit += np.rint(rng.normal(0, settings.jitter_ps, len(lit))).astype(np.int64)
            darks = rng.poisson(settings.dark_rate_hz * span_ps / 1e12)
            hits = np.sort(np.append(lit, rng.integers(0, max(span_ps, 1), darks)), kind="stable")
            hits += start_ps + self.cable_delays_ps[slot]
            found.append(hits[np.diff(hits, prepend=self._last_hit_ps[slot]) >= self._dead_time_ps])
            self._last_hit_ps[slot] = hits.max(initial=self._last_hit_ps[slot])
        names = np.repeat(np.array(self.channels, np.int32), [len(hits) for hits in found])
        tags = np.concatenate(found)
        order = tags.argsort(kind="stable")
        return tags[order], names[order]


def _bits(count: int) -> Masks:
    return _ONE << np.arange(count, dtype=np.uint64)


def _successes(rng: np.random.Generator, chance: float, trials: int) -> Times:
    enough = int(trials * chance + 8 * math.sqrt(trials * chance)) + 20
    places = np.cumsum(rng.geometric(chance, enough)) - 1
    return places[places < trials]


def _two_photon_fates(
    first: Matrix, second: Matrix, overlap: float, bits: Masks
) -> tuple[Masks, NDArray[np.float64]]:
    direct = np.outer(first, second)
    both = np.abs(direct) ** 2 + np.abs(direct.T) ** 2
    both += 2 * overlap * (direct * direct.T.conj()).real
    alone = np.abs(first) ** 2 + np.abs(second) ** 2 - both.sum(axis=1) + both.diagonal() / 2
    upper = np.triu_indices(len(first), 1)
    return np.append(bits, (bits[:, None] | bits)[upper]), np.append(alone, both[upper])


def _fates(
    transfer: Matrix, gram: Matrix, inputs: Times, bits: Masks
) -> tuple[Masks, NDArray[np.float64]]:
    if len(inputs) == 2:
        a, b = inputs
        weight = 0.0 if a == b else abs(gram[a, b]) ** 2
        return _two_photon_fates(transfer[:, a], transfer[:, b], weight, bits)
    outcomes = distribution(transfer, inputs.tolist(), gram[np.ix_(inputs, inputs)])
    masks = [sum(set(itertools.compress(bits.tolist(), outcome))) for outcome in outcomes]
    return np.array(masks, dtype=np.uint64), np.array(list(outcomes.values()))
