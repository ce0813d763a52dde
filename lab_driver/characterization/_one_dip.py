"""The fit of one dip of unknown width, and the choice of what it must explain.

Positions run from -1/2 to 1/2 here, and the baseline is in units of the mean count.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from lab_driver._types import Floats
from lab_driver.characterization._dip import Curves, find_zero, fit_depths
from lab_driver.optics import Envelope
from lab_driver.optics._internal import deviance

# By how much χ² must fall. A dip needs more than a slope, since it is sought everywhere.
_SLOPE_EVIDENCE, _DIP_EVIDENCE, _DROPOUT_EVIDENCE = 12.0, 20.0, 25.0
_MOST_EVALUATIONS = 200
_MOST_DROPOUTS = 5


class Parameters(NamedTuple):
    """One number for each unknown. The slope is last, since a level baseline leaves it out."""

    visibility: float
    centre: float
    fwhm: float
    baseline: float
    slope: float = 0.0


_LOWEST = Parameters(visibility=-100, centre=-2, fwhm=1e-5, baseline=1e-6, slope=-2)
_HIGHEST = Parameters(visibility=1, centre=2, fwhm=10, baseline=1e6, slope=2)


@dataclass(eq=False)
class Curve:
    """Counts against position, and the best dip through them."""

    x: Floats
    counts: Floats
    shape: Envelope
    sloping: bool
    values: Parameters = field(init=False)
    converged: bool = field(init=False)
    stands_out: bool = field(init=False)

    def __post_init__(self) -> None:
        self.level = max(float(self.counts.mean()), 1e-300)
        self._unknowns = len(Parameters._fields) - (not self.sloping)
        trend = np.polyfit(self.x, self.counts / self.level, int(self.sloping))
        self._trend = np.polyval(trend, self.x).clip(0.05)
        self._optimize(_LOWEST, _HIGHEST)
        without_dip = deviance(self.counts, self.level * self._trend).sum()
        self.stands_out = without_dip - self.chi2 > _DIP_EVIDENCE * max(self.reduced_chi2, 1)
        if not self.stands_out:
            # Left free, the fit would make a deep dip of one low point, or of the scan's end.
            narrowest = min(3 / len(self.x), 0.3)
            self._optimize(
                _LOWEST._replace(centre=-0.5, fwhm=narrowest),
                _HIGHEST._replace(centre=0.5, fwhm=0.5),
            )

    def _overlap(self, x: Floats, centre: float, fwhm: float) -> Floats:
        return self.shape((x - centre) / fwhm * self.shape.fwhm_fs) / self.shape.peak

    def mean(self, at: Parameters, x: Floats) -> Floats:
        """Return the counts to expect at these positions."""
        baseline = self.level * at.baseline * (1 + at.slope * (x - at.centre))
        return baseline * (1 - at.visibility * self._overlap(x, at.centre, at.fwhm))

    def residuals(self, at: Parameters, x: Floats, counts: Floats) -> Floats:
        """Return how far counts lie from the curve, in standard deviations."""
        mean = self.mean(at, x)
        return np.sign(counts - mean) * np.sqrt(deviance(counts, mean).clip(0))

    def _start(self, fwhm: float) -> Parameters:
        scale, counts = self.shape.fwhm_fs / fwhm, self.counts[None]
        curves = Curves(self.x * scale, counts, np.ones_like(counts, bool), 0 * counts, self._trend)
        centre = find_zero(curves, self.shape)[0] / scale
        dips = fit_depths(curves, self._overlap(self.x, centre, fwhm))
        rise, middle = np.polyfit(self.x - centre, self._trend, 1)
        return Parameters(
            visibility=float(np.clip(-dips.ratio[0], -9, 0.99)),
            centre=centre,
            fwhm=fwhm,
            baseline=max(dips.baseline[0] * middle / self.level, 1e-3),
            slope=rise / max(middle, 0.05),
        )

    def _optimize(self, lowest: Parameters, highest: Parameters) -> None:
        from scipy.optimize import least_squares

        def residuals(free: Floats) -> Floats:
            return self.residuals(Parameters(*free), self.x, self.counts)

        widths = np.geomspace(min(2 / len(self.x), 0.1), 0.7, 8)
        starts = np.clip([self._start(fwhm) for fwhm in widths], lowest, highest)
        free = slice(self._unknowns)
        start = min(starts[:, free], key=lambda each: float(np.sum(residuals(each) ** 2)))
        best = least_squares(
            residuals, start, bounds=(lowest[free], highest[free]),
            xtol=1e-10, ftol=1e-10, max_nfev=_MOST_EVALUATIONS,
        )  # fmt: skip
        self.values, self.converged = Parameters(*best.x.tolist()), bool(best.success)
        self.chi2 = float(2 * best.cost)
        self.reduced_chi2 = self.chi2 / max(len(self.x) - self._unknowns, 1)

    def sigmas(self) -> Parameters:
        """Return the standard errors, from the Fisher information."""

        def moved(step: Floats) -> Floats:
            return self.mean(Parameters(*(self.values + step)), self.x)

        steps = 1e-6 * np.eye(len(self.values))[: self._unknowns]
        jacobian = np.array([moved(step) - moved(-step) for step in steps]) / 2e-6
        variance = self.mean(self.values, self.x).clip(min(self.level, 0.1))
        information = (jacobian / variance) @ jacobian.T
        ridge = np.diag(1e-9 + 1e-13 * information.diagonal())
        return Parameters(*np.sqrt(np.abs(np.linalg.inv(information + ridge).diagonal())).tolist())

    @property
    def is_unresolved(self) -> bool:
        """Whether under three positions feel the dip."""
        near = np.abs(self.x - self.values.centre) < 0.8 * self.values.fwhm
        return len(np.unique(self.x[near])) < 3


def _best_curve(x: Floats, counts: Floats, shape: Envelope) -> Curve:
    level = Curve(x, counts, shape, sloping=False)
    if len(np.unique(x)) < 10:
        return level
    sloping = Curve(x, counts, shape, sloping=True)
    needed = _SLOPE_EVIDENCE * max(sloping.reduced_chi2, 1)
    return sloping if level.chi2 - sloping.chi2 > needed else level


def _without_dropout(curve: Curve) -> tuple[int, Curve] | None:
    """Return a point that the others contradict, and the curve without it."""
    x, counts = curve.x, curve.counts
    misfit = np.abs(curve.residuals(curve.values, x, counts))
    suspects = [int(misfit.argmax())] * bool(misfit.max() > 4)
    if curve.stands_out and curve.is_unresolved:
        suspects.append(int(np.abs(x - curve.values.centre).argmin()))
    for point in dict.fromkeys(suspects):
        others = np.arange(len(x)) != point
        if len(np.unique(x[others])) < 8 or not counts[others].any():
            continue
        rest = _best_curve(x[others], counts[others], curve.shape)
        misfit = np.abs(rest.residuals(rest.values, x, counts))
        beside = np.argsort(np.where(others, np.abs(x - x[point]), np.inf))[:2]
        alone = misfit[point] > max(np.sqrt(_DROPOUT_EVIDENCE), 3 * misfit[beside].max())
        # A dip of another shape also misses points by many σ, but not by much of its baseline.
        gap = abs(counts[point] - rest.mean(rest.values, x)[point])
        gross = counts[point] == 0 or gap > 0.25 * rest.level * rest.values.baseline
        # The bottom of a coarsely sampled dip is far from its neighbours too, but they lean to it.
        in_dip = rest.stands_out and abs(x[point] - rest.values.centre) < rest.values.fwhm
        needless = in_dip and curve.chi2 - rest.chi2 < _DROPOUT_EVIDENCE
        if alone and gross and not needless:
            return point, rest
    return None


def explain(x: Floats, counts: Floats, shape: Envelope) -> tuple[Curve, tuple[int, ...]]:
    """Return the simplest curve that fits, and the points that it leaves out."""
    curve, kept, dropouts = _best_curve(x, counts, shape), list(range(len(x))), list[int]()
    while len(dropouts) < min(len(x) // 10, _MOST_DROPOUTS) and (found := _without_dropout(curve)):
        dropouts.append(kept.pop(found[0]))
        curve = found[1]
    return curve, tuple(sorted(dropouts))
