"""The patterns of heralded sources, sorted into what the engine takes.

A point's channels are the detectors, then the heralds. Only exact patterns are used: a third herald
or a third output vetoes a coincidence.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from lab_driver._types import Floats, Indices
from lab_driver.characterization import Measurements, Result, Scan
from lab_driver.errors import InputError
from lab_driver.optics import Spectrum
from lab_driver.runs._points import SCAN, SEARCH, Point
from lab_driver.runs._setting import Setting
from lab_driver.runs._wiring import Wiring

_REPETITIONS = 20
# The bias that the correction leaves, for each photon detected in a pulse. It is above every case
# in docs/benchmarks/scattershot.md.
_BIAS_PER_CLICK = 0.25


class HeraldedCounts:
    """The patterns of some points, and the share of each that further pairs explain.

    Attributes
    ----------
    pulses : ndarray
        In each point. It follows from how often heralds coincide, since they do so by chance.
    """

    def __init__(self, points: Sequence[Point]) -> None:
        if not points:
            raise InputError("the run holds no counts yet")
        self.points, self.detectors = points, len(points[0].singles) - points[0].heralds
        self.duration_s = np.array([point.duration_s for point in points])
        self.singles = np.array([point.singles for point in points])
        heralds = self.singles[:, self.detectors :]
        products = (heralds.sum(axis=1) ** 2 - (heralds**2).sum(axis=1)) / self.duration_s
        together = sum(point.pairs[self.detectors :, self.detectors :].sum() for point in points)
        self.pulses = self.duration_s * products.sum() / max(together, 1)
        windows = np.array([sum(point.patterns.values()) for point in points])
        self._empty = np.maximum(self.pulses - windows, 0.1 * self.pulses + 1)

    def _exactly(self, outputs: Sequence[int], sources: Sequence[int]) -> Floats:
        mask = sum(1 << o for o in outputs) | sum(1 << self.detectors + s for s in sources)
        return np.array([point.patterns.get(mask, 0) for point in self.points], dtype=float)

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
        heralds = self.singles[:, self.detectors + np.array(sources)].clip(1)
        return self._empty * np.prod(heralds / self.pulses.clip(1)[:, None], axis=1)

    def delays_fs(self, source: int) -> Floats:
        """Return the delay that a source's stage adds at each point."""
        return np.array([(*p.delays_fs, *[0.0] * p.heralds)[source] for p in self.points])

    def settings(self, *steps: str) -> dict[Setting, Indices]:
        """Return where each setting's points are, of these steps or else of all."""
        found: dict[Setting, list[int]] = {}
        for place, point in enumerate(self.points):
            if point.step in steps or not steps:
                found.setdefault(point.setting, []).append(place)
        return {setting: np.array(places) for setting, places in found.items()}

    def scans(self, a: int, b: int) -> dict[Setting, Scan]:
        """Return the coincidences of two sources in each setting. ``outputs`` are detectors."""
        outputs = np.column_stack(np.triu_indices(self.detectors, 1))
        counts, background = self.counts((a, b), outputs.tolist())
        delay_fs, exposure = self.delays_fs(a) - self.delays_fs(b), self.exposure((a, b))
        return {
            setting: Scan(
                inputs=(int(setting.route[a]) - 1, int(setting.route[b]) - 1),
                sources=(a, b),
                outputs=outputs,
                delay_fs=delay_fs[places],
                counts=counts[:, places],
                duration_s=self.duration_s[places],
                accidentals=background[:, places],
                monitor=exposure[places],
            )
            for setting, places in self.settings(SEARCH, SCAN).items()
        }


def scanned_pairs(sources: int) -> list[tuple[int, int]]:
    """Return the pairs of sources whose delay the two stages change."""
    return [(a, b) for a in (0, 1) for b in range(a + 1, sources)]


def scattershot_measurements(
    points: Sequence[Point], spectra: tuple[Spectrum, ...], wiring: Wiring
) -> Measurements:
    """Return singles, from one herald with one output, and scans, from two with two."""
    heralded, singles = HeraldedCounts(points), []
    for source, port in enumerate(wiring.inputs):
        both = heralded.counts([source], [[detector] for detector in range(wiring.detectors)])
        for setting, places in heralded.settings().items():
            starts = np.unique(np.arange(_REPETITIONS) * len(places) // _REPETITIONS)
            counts, background, duration_s = (
                np.add.reduceat(part.T[places], starts) for part in (*both, heralded.duration_s)
            )
            singles.append(wiring.singles(setting, port, counts, background, duration_s))
    scans = tuple(
        wiring.scan(setting, scan)
        for pair in scanned_pairs(len(wiring.inputs))
        for setting, scan in heralded.scans(*pair).items()
    )
    return Measurements(wiring.modes, tuple(singles), scans, spectra, internal=wiring.internal)


def bias_bound(points: Sequence[Point]) -> float:
    """Return the most Frobenius error that multi-pair emission leaves after its correction."""
    heralded = HeraldedCounts(points)
    clicks = heralded.singles[:, : heralded.detectors].sum() / max(heralded.pulses.sum(), 1)
    return float(_BIAS_PER_CLICK * clicks)


def bias_warnings(points: Sequence[Point], result: Result) -> list[str]:
    """Say so if the bias may exceed the error bars."""
    # The bound is after the best port phases, like the statistical error.
    bound, error = bias_bound(points), result.statistical_error or result.error
    if error is None or bound <= error:
        return []
    return [
        f"multi-pair emission may bias the matrix by up to {bound:.2g}, which exceeds the error "
        f"bars of {error:.2g}; lower the pump power"
    ]
