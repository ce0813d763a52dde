"""The patterns of heralded sources, sorted into what the engine takes.

A point's channels are the outputs, then the heralds. Only exact patterns are used: a third herald
or a third output vetoes a coincidence.
"""

import itertools
import json
from collections.abc import Mapping, Sequence
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from lab_driver._types import Floats
from lab_driver.characterization import Measurements, Result, Scan, Singles
from lab_driver.errors import InputError
from lab_driver.optics import Spectrum
from lab_driver.runs._points import Point, field

_REPETITIONS = 20
# The bias that the correction leaves, for each photon detected in a pulse. It is above every case
# in docs/benchmarks/scattershot.md.
_BIAS_PER_CLICK = 0.25
_parsed: WeakKeyDictionary[Point, dict[int, int]] = WeakKeyDictionary()


def _by_mask(point: Point, counter: str) -> dict[int, int]:
    if point not in _parsed:
        bits = {str(channel): 1 << slot for slot, channel in enumerate(point.channels)}
        patterns = json.loads(field(point.data, counter, "patterns"))
        _parsed[point] = {sum(map(bits.__getitem__, k.split(","))): n for k, n in patterns.items()}
    return _parsed[point]


class HeraldedCounts:
    """The patterns of some points, and the share of each that further pairs explain.

    Attributes
    ----------
    pulses : ndarray
        In each point. It follows from how often heralds coincide, since they do so by chance.
    """

    def __init__(self, points: Sequence[Point], about: Mapping[str, Any]) -> None:
        if not points:
            raise InputError("the run holds no counts yet")
        self.points, self.modes = points, about["modes"]
        self._tables = [_by_mask(point, about["counter"]) for point in points]
        self.duration_s = np.array([point.duration_s for point in points])
        self.singles = np.array([point.singles for point in points])
        heralds = self.singles[:, self.modes :]
        products = (heralds.sum(axis=1) ** 2 - (heralds**2).sum(axis=1)) / self.duration_s
        together = sum(point.pairs[self.modes :, self.modes :].sum() for point in points)
        self.pulses = self.duration_s * products.sum() / max(together, 1)
        windows = np.array([sum(table.values()) for table in self._tables])
        self._empty = np.maximum(self.pulses - windows, 0.1 * self.pulses + 1)

    def _exactly(self, outputs: Sequence[int], sources: Sequence[int]) -> Floats:
        mask = sum(1 << o for o in outputs) | sum(1 << self.modes + s for s in sources)
        return np.array([table.get(mask, 0) for table in self._tables], dtype=float)

    def counts(
        self, sources: Sequence[int], outputs: Sequence[Sequence[int]]
    ) -> tuple[Floats, Floats]:
        """Return the counts with these heralds, and their background: a row for each outcome.

        In the background, a herald's photon was lost, and another pair's or a dark count took its
        place. That is the same pattern without the herald, met by the herald alone.
        """
        counts = np.array([self._exactly(each, sources) for each in outputs])
        background = np.zeros_like(counts)
        alone = {source: self._exactly((), [source]) / self._empty for source in sources}
        for size in range(1, len(sources) + 1):
            for lost in itertools.combinations(sources, size):
                rest = [source for source in sources if source not in lost]
                chance = np.prod([alone[source] for source in lost], axis=0)
                background -= (-1) ** size * chance * [self._exactly(o, rest) for o in outputs]
        return counts, background.clip(0)

    def exposure(self, sources: Sequence[int]) -> Floats:
        """Return how often these sources, and no others, fired together."""
        heralds = self.singles[:, self.modes + np.array(sources)].clip(1)
        return self._empty * np.prod(heralds / self.pulses.clip(1)[:, None], axis=1)

    def delays_fs(self, source: int) -> Floats:
        """Return the delay that a source's stage adds at each point."""
        return np.array([(*p.delays_fs, *[0.0] * self.modes)[source] for p in self.points])

    def scan(self, a: int, b: int, ports: Sequence[int] | None = None) -> Scan:
        """Return the coincidences of two sources. ``ports`` are the inputs of all sources."""
        outputs = np.column_stack(np.triu_indices(self.modes, 1))
        counts, background = self.counts((a, b), outputs.tolist())
        return Scan(
            inputs=(ports[a], ports[b]) if ports else (a, b),
            sources=(a, b),
            outputs=outputs,
            delay_fs=self.delays_fs(a) - self.delays_fs(b),
            counts=counts,
            duration_s=self.duration_s,
            accidentals=background,
            monitor=self.exposure((a, b)),
        )


def scanned_pairs(sources: int) -> list[tuple[int, int]]:
    """Return the pairs of sources whose delay the two stages change."""
    return [(a, b) for a in (0, 1) for b in range(a + 1, sources)]


def scattershot_measurements(
    points: Sequence[Point], spectra: tuple[Spectrum, ...], about: Mapping[str, Any]
) -> Measurements:
    """Return singles, from one herald with one output, and scans, from two with two."""
    heralded, modes = HeraldedCounts(points, about), about["modes"]
    starts = np.unique(np.arange(_REPETITIONS) * len(points) // _REPETITIONS)
    singles = []
    for port in range(modes):
        both = heralded.counts([port], [[output] for output in range(modes)])
        counts, background = (np.add.reduceat(part.T, starts) for part in both)
        singles.append(
            Singles(port, counts, background, np.add.reduceat(heralded.duration_s, starts))
        )
    scans = tuple(heralded.scan(a, b) for a, b in scanned_pairs(modes))
    return Measurements(modes, tuple(singles), scans, spectra)


def bias_bound(points: Sequence[Point], about: Mapping[str, Any]) -> float:
    """Return the most Frobenius error that multi-pair emission leaves after its correction."""
    heralded = HeraldedCounts(points, about)
    clicks = heralded.singles[:, : heralded.modes].sum() / max(heralded.pulses.sum(), 1)
    return float(_BIAS_PER_CLICK * clicks)


def bias_warnings(points: Sequence[Point], about: Mapping[str, Any], result: Result) -> list[str]:
    """Say so if the bias may exceed the error bars."""
    bound = bias_bound(points, about)
    if result.error is None or bound <= result.error:
        return []
    return [
        f"multi-pair emission may bias the matrix by up to {bound:.2g}, which exceeds the error "
        f"bars of {result.error:.2g}; lower the pump power"
    ]
