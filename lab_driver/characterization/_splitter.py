"""One measured dip, and what it says of a beam splitter."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from lab_driver._brief import brief_repr
from lab_driver._types import Floats
from lab_driver.characterization._one_dip import Curve, explain
from lab_driver.errors import InputError
from lab_driver.optics import Envelope, Estimate

_TOLERATED_SIGMAS = 3
_LINE = np.linspace(-0.5, 0.5, 801)


@dataclass(frozen=True, eq=False)
class DipFit:
    """A dip, in the units of its positions.

    Attributes
    ----------
    visibility : Estimate
        Depth over baseline; negative for a peak.
    centre, fwhm, baseline : Estimate
        The baseline is the count to expect at the centre if there were no dip.
    reduced_chi2 : float
        The error bars take the values as Poisson counts, and are not scaled by this.
    overlap : float
        The envelope's peak: what the spectra alone allow.
    slope : Estimate or None
        The baseline's relative change per unit of position, if the counts call for one.
    dropouts : tuple of int
        The points that were left out, since each lies far from the curve that the others follow.
    converged : bool
    warnings : tuple of str
        Every reason to doubt the figures.
    line : ndarray, shape (2, points), or None
        Close positions, and the fitted counts at them, for a plot.
    """

    visibility: Estimate
    centre: Estimate
    fwhm: Estimate
    baseline: Estimate
    reduced_chi2: float
    overlap: float
    slope: Estimate | None = None
    dropouts: tuple[int, ...] = ()
    converged: bool = True
    warnings: tuple[str, ...] = ()
    line: Floats | None = None

    __repr__ = brief_repr

    def gamma(self, reflectivity: Estimate | float) -> Estimate:
        """Return the mode matching, for a splitter of known reflectivity.

        A reflectivity that cannot give this dip is refused.
        """
        known = _as_estimate(reflectivity)
        if not 1e-12 < known.value < 1:
            raise InputError(f"the reflectivity must lie between 0 and 1, not {known.value}")
        product = known.value * (1 - known.value)
        factor = (1 / (2 * product) - 1) / self.overlap
        slope = self.visibility.value * (1 - 2 * known.value) / (2 * product**2 * self.overlap)
        sigma = np.hypot(factor * (self.visibility.sigma or 0), slope * (known.sigma or 0))
        value = factor * self.visibility.value
        self._check_possible(value, sigma, f"a reflectivity of {known.value:g}", 1 / factor)
        return Estimate(float(np.clip(value, 0, 1)), float(sigma))

    def reflectivity(self, gamma: Estimate | float) -> Estimate:
        """Return the smaller of reflectivity and transmissivity, which a dip cannot tell apart.

        A mode matching that cannot give this dip is refused.
        """
        known = _as_estimate(gamma)
        if not 0 < known.value <= 1 + _TOLERATED_SIGMAS * (known.sigma or 0):
            raise InputError(f"γ must lie between 0 and 1, not {known.value}")
        full = known.value * self.overlap
        depth = self.visibility.value / full
        error = np.hypot(
            (self.visibility.sigma or 0) / full, depth * (known.sigma or 0) / known.value
        )
        self._check_possible(depth, error, f"a mode matching of {known.value:g}", full)
        # At 1/2 the slope is infinite, so the error is carried through the function itself.
        depths = np.clip(depth + error * np.arange(-1, 2), 0, 1)
        low, value, high = (1 - np.sqrt((1 - depths) / (1 + depths))) / 2
        return Estimate(float(value), float(max(value - low, high - value)))

    def _check_possible(self, share: float, sigma: float, given: str, deepest: float) -> None:
        """Refuse a visibility whose ``share`` of the deepest possible is not from 0 to 1."""
        slack = _TOLERATED_SIGMAS * sigma * np.sqrt(max(self.reduced_chi2, 1))
        if not -slack <= share <= 1 + slack:
            cause = (
                "this is a peak, and the two outputs of a splitter give a dip"
                if share < 0
                else f"it allows a visibility of at most {deepest:.3f}"
            )
            raise InputError(f"the visibility {self.visibility} and {given} cannot agree: {cause}")


def _as_estimate(value: Estimate | float) -> Estimate:
    return value if isinstance(value, Estimate) else Estimate(float(value))


def reflectivity_from_singles(counts: ArrayLike) -> Estimate:
    """Return |U_11|² of a splitter from ``counts[output, input]``, whatever its port losses.

    Examples
    --------
    The second detector is half as efficient here, which makes no difference.

    >>> round(reflectivity_from_singles([[7000, 3000], [1500, 3500]]).value, 3)
    0.7
    """
    table = np.asarray(counts, dtype=float)
    if table.shape != (2, 2) or not (table > 0).all():
        raise InputError("a splitter's singles are 2 × 2 counts above zero")
    value = 1 / (1 + np.sqrt(table[0, 1] * table[1, 0] / (table[0, 0] * table[1, 1])))
    return Estimate(float(value), float(value * (1 - value) * np.sqrt((1 / table).sum()) / 2))


def fit_dip(position: ArrayLike, counts: ArrayLike, envelope: Envelope | None = None) -> DipFit:
    """Fit one dip by Poisson likelihood.

    A sloping baseline is fitted if the counts call for it, and a lone point far from the curve is
    left out. The result's ``warnings`` say so.

    Parameters
    ----------
    position : array_like, shape (points,)
        Stage positions or delays, in any unit and order.
    counts : array_like, shape (points,)
        Coincidences, each counted for the same time.
    envelope : Envelope, optional
        The dip's shape, which is stretched to fit. By default it is a Gaussian.

    Returns
    -------
    DipFit
        The visibility, and the centre and the width in the unit of ``position``, with error bars.

    Examples
    --------
    >>> import numpy as np
    >>> delay_fs = np.linspace(-800, 800, 41)
    >>> fit = fit_dip(delay_fs, np.round(1000 - 900 * 0.5 ** (delay_fs / 150) ** 2))
    >>> round(fit.visibility.value, 2), round(fit.fwhm.value, -1)
    (0.9, 300.0)
    """
    x, y = np.asarray(position, dtype=float), np.asarray(counts, dtype=float)
    if x.ndim != 1 or x.shape != y.shape or len(np.unique(x)) < 5:
        raise InputError("a dip needs counts at five or more different positions")
    if not (np.isfinite(x).all() and np.isfinite(y).all() and y.min() >= 0 and y.any()):
        raise InputError("a dip needs finite positions, and counts that are not negative or all 0")
    shape = envelope or Envelope.gaussian(1.0)
    origin, span = float(x.min() + x.max()) / 2, float(np.ptp(x))
    curve, dropouts = explain((x - origin) / span, y, shape)
    value, sigma = curve.values, curve.sigmas()
    slope = Estimate(value.slope / span, sigma.slope / span) if curve.sloping else None
    low = y < curve.mean(value, (x - origin) / span)
    remarks = [
        f"left out one {'dropout' if low[point] else 'spike'}: {y[point]:g} counts at "
        f"{x[point]:g}, far from the curve that the other points follow"
        for point in dropouts
    ]
    return DipFit(
        visibility=Estimate(value.visibility, sigma.visibility),
        centre=Estimate(origin + span * value.centre, span * sigma.centre),
        fwhm=Estimate(span * value.fwhm, span * sigma.fwhm),
        baseline=Estimate(curve.level * value.baseline, curve.level * sigma.baseline),
        reduced_chi2=curve.reduced_chi2,
        overlap=shape.peak,
        slope=slope,
        dropouts=dropouts,
        converged=curve.converged,
        warnings=(*remarks, *_doubts(curve)),
        line=np.array([origin + span * _LINE, curve.mean(value, _LINE)]),
    )


def _doubts(curve: Curve) -> Iterator[str]:
    value = curve.values
    if not curve.converged:
        yield "the fit did not converge, so its figures and error bars cannot be trusted"
    if curve.sloping:
        yield f"the baseline slopes by {value.slope:+.0%} over the scan; the slope was fitted"
    if not curve.stands_out:
        yield "no dip stands out from the noise, so its centre and width mean nothing"
        return
    if abs(value.centre) + value.fwhm / 2 > 0.5:
        yield "the scan ends within the dip, so its depth and width are uncertain; scan further"
    elif curve.is_unresolved:
        yield "under three positions lie in the dip, so its depth is uncertain; take finer steps"
    if value.visibility < -1 - _TOLERATED_SIGMAS * curve.sigmas().visibility:
        yield "the peak is over twice its baseline, which two-photon interference cannot give"
    if not 0.3 < curve.reduced_chi2 < 3:
        yield (
            f"χ² per degree of freedom is {curve.reduced_chi2:.2g}: the error bars hold only for "
            "Poisson counts of this shape, not for averaged rates"
        )
