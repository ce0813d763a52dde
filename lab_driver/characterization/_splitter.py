"""One measured dip, and what it says of a beam splitter."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from lab_driver._types import Floats
from lab_driver.characterization._dip import Curves, find_zero, fit_depths
from lab_driver.errors import InputError
from lab_driver.optics import Envelope, Estimate
from lab_driver.optics._statistics import deviance


@dataclass(frozen=True, eq=False)
class DipFit:
    """A dip, in the units of its positions.

    Attributes
    ----------
    visibility : Estimate
        Depth over baseline; negative for a peak.
    centre, fwhm, baseline : Estimate
    reduced_chi2 : float
        The error bars take the values as Poisson counts, and are not scaled by this.
    overlap : float
        The envelope's peak: what the spectra alone allow.
    """

    visibility: Estimate
    centre: Estimate
    fwhm: Estimate
    baseline: Estimate
    reduced_chi2: float
    overlap: float

    def gamma(self, reflectivity: Estimate | float) -> Estimate:
        """Return the mode matching, for a splitter of known reflectivity."""
        known = _as_estimate(reflectivity)
        if not 0 < known.value < 1:
            raise InputError(f"the reflectivity must lie between 0 and 1, not {known.value}")
        product = known.value * (1 - known.value)
        factor = (1 / (2 * product) - 1) / self.overlap
        slope = self.visibility.value * (1 - 2 * known.value) / (2 * product**2 * self.overlap)
        sigma = np.hypot(factor * (self.visibility.sigma or 0), slope * (known.sigma or 0))
        return Estimate(factor * self.visibility.value, float(sigma))

    def reflectivity(self, gamma: Estimate | float) -> Estimate:
        """Return the smaller of reflectivity and transmissivity, which a dip cannot tell apart."""
        known = _as_estimate(gamma)
        if not 0 < known.value <= 1.5:
            raise InputError(f"γ must lie between 0 and 1, not {known.value}")
        full = known.value * self.overlap
        depth = self.visibility.value / full
        error = np.hypot(
            (self.visibility.sigma or 0) / full, depth * (known.sigma or 0) / known.value
        )
        # At 1/2 the slope is infinite, so the error is carried through the function itself.
        depths = np.clip(depth + error * np.arange(-1, 2), 0, 1)
        low, value, high = (1 - np.sqrt((1 - depths) / (1 + depths))) / 2
        return Estimate(float(value), float(max(value - low, high - value)))


def _as_estimate(value: Estimate | float) -> Estimate:
    return value if isinstance(value, Estimate) else Estimate(float(value))


def reflectivity_from_singles(counts: ArrayLike) -> Estimate:
    """Return |U_11|² of a splitter from ``counts[output, input]``, whatever its port losses."""
    table = np.asarray(counts, dtype=float)
    if table.shape != (2, 2) or not (table > 0).all():
        raise InputError("a splitter's singles are 2 × 2 counts above zero")
    value = 1 / (1 + np.sqrt(table[0, 1] * table[1, 0] / (table[0, 0] * table[1, 1])))
    return Estimate(float(value), float(value * (1 - value) * np.sqrt((1 / table).sum()) / 2))


def fit_dip(position: ArrayLike, counts: ArrayLike, envelope: Envelope | None = None) -> DipFit:
    """Fit one dip by Poisson likelihood: a Gaussian, or else ``envelope`` stretched to fit."""
    from scipy.optimize import least_squares

    x, y = np.asarray(position, dtype=float), np.asarray(counts, dtype=float)
    if x.ndim != 1 or x.shape != y.shape or len(np.unique(x)) < 5:
        raise InputError("a dip needs counts at five or more different positions")
    if not (np.isfinite(x).all() and np.isfinite(y).all() and y.min() >= 0 and y.any()):
        raise InputError("a dip needs finite positions, and counts that are not negative or all 0")
    shape = envelope or Envelope.gaussian(1.0)
    origin, span, level = x.mean(), np.ptp(x), y.mean()
    x = (x - origin) / span

    def overlap(centre: float, width: float) -> Floats:
        return shape((x - centre) / width * shape.fwhm_fs) / shape.peak

    def model(p: Floats) -> Floats:
        return level * p[3] * (1 - p[0] * overlap(p[1], p[2]))

    def residuals(p: Floats) -> Floats:
        mean = model(p)
        return np.sign(y - mean) * np.sqrt(deviance(y, mean).clip(0))

    starts = []
    for width in np.geomspace(min(2 / len(x), 0.1), 0.7, 8):
        scale = shape.fwhm_fs / width
        curves = Curves(x * scale, y[None], np.ones((1, len(y)), bool), 0 * y[None], 1 + 0 * y)
        centre = find_zero(curves, shape)[0] / scale
        dips = fit_depths(curves, overlap(centre, width))
        guess = [-dips.ratio[0], centre, width, dips.baseline[0] / level]
        starts.append(np.clip(guess, [-9, -0.6, 0, 1e-3], [0.99, 0.6, 1, 1e3]))
    start = min(starts, key=lambda p: float(np.sum(residuals(p) ** 2)))
    bounds = ([-100, -2, 1e-5, 1e-6], [1.2, 2, 10, 1e6])
    best = least_squares(residuals, start, bounds=bounds, xtol=1e-12, ftol=1e-12)
    steps = 1e-6 * np.eye(4)
    jacobian = np.array([model(best.x + step) - model(best.x - step) for step in steps]) / 2e-6
    information = (jacobian / model(best.x).clip(min(level, 0.1))) @ jacobian.T
    sigma = np.sqrt(np.abs(np.linalg.inv(information + 1e-9 * np.eye(4)).diagonal()))
    units = np.array([1, span, span, level])
    values = best.x * units + [0, origin, 0, 0]
    visibility, centre, fwhm, baseline = map(Estimate, values.tolist(), (sigma * units).tolist())
    return DipFit(visibility, centre, fwhm, baseline, 2 * best.cost / (len(x) - 4), shape.peak)
