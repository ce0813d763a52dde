"""Every measured dip beside its fit: its visibility, and how far off the fit is."""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np

from lab_driver._types import Floats, Indices
from lab_driver.characterization import Measurements, Result, ScanFit, Visibilities
from lab_driver.optics._internal import deviance

_FEWEST_EXPECTED = 0.5


@dataclass(frozen=True, eq=False)
class Dips:
    """An entry for each pair of inputs and pair of outputs that was measured.

    A visibility is (C − Q) / C, with C the counts far from the dip and Q those at its centre.

    Attributes
    ----------
    scan, curve : ndarray
        Its place in the result's ``fits``; -1 for a visibility that came without counts.
    measured, sigma, fitted : ndarray
        Visibilities; NaN where the counts give none.
    chi2, points : ndarray
        The curve's Poisson deviance, which serves as χ² even for few counts, and its points.
    """

    scan: Indices
    curve: Indices
    measured: Floats
    sigma: Floats
    fitted: Floats
    chi2: Floats
    points: Floats

    @classmethod
    def of(cls, result: Result, measurements: Measurements | None = None) -> Self:
        """Return the dips of a result's curves, and of any visibilities among the measurements."""
        parts = [_of_scan(result, number, fit) for number, fit in enumerate(result.fits)]
        if measurements and measurements.visibilities:
            parts.append(_of_table(result, measurements.visibilities))
        columns = np.hstack([np.empty((len(fields(cls)), 0)), *parts])
        scan, curve, *others = columns[:, columns[-1] > 0]
        return cls(scan.astype(int), curve.astype(int), *others)

    @property
    def misfit(self) -> Floats:
        """How unlikely each χ² is, in σ (after Wilson and Hilferty), whatever its points."""
        spread = 2 / (9 * self.points)
        return (np.cbrt(self.chi2 / self.points) - 1 + spread) / np.sqrt(spread)

    def worst_curves(self, result: Result) -> list[int]:
        """Return the dips that were scanned over delay, the worst fit first."""
        scanned = [number for number, fit in enumerate(result.fits) if np.ptp(fit.delay_fs)]
        order = np.argsort(-self.misfit)
        return order[np.isin(self.scan[order], scanned)].tolist()


@dataclass(frozen=True, eq=False)
class Curve:
    """One dip against delay, brought to a common brightness, with residuals in σ."""

    title: str
    delay_fs: Floats
    counts: Floats
    error: Floats
    fit: Floats
    residual: Floats

    @classmethod
    def of(cls, fit: ScanFit, curve: int) -> Self:
        """Return one curve of a scan, in order of delay."""
        order = np.argsort(fit.delay_fs)
        order = order[np.isfinite(fit.counts[curve, order]) & (fit.exposure[order] > 0)]
        counts, expected = fit.counts[curve, order], fit.expected[curve, order]
        scaled = np.array([counts, np.sqrt(counts.clip(1)), expected]) / fit.exposure[order]
        residual = (counts - expected) / np.sqrt(expected.clip(_FEWEST_EXPECTED))
        title = "{}, outputs {},{}".format(scan_name(fit), *fit.outputs[curve] + 1)
        return cls(title, fit.delay_fs[order], scaled[0], scaled[1], scaled[2], residual)


def scan_name(fit: ScanFit) -> str:
    """Return what users call a scan."""
    return "reference" if fit.reference else f"inputs {fit.inputs[0] + 1},{fit.inputs[1] + 1}"


def _of_scan(result: Result, number: int, fit: ScanFit) -> Floats:
    seen = np.isfinite(fit.counts) & np.isfinite(fit.expected)
    counts, expected = np.where(seen, fit.counts, 0), np.where(seen, fit.expected, 0)
    weight = seen / expected.clip(_FEWEST_EXPECTED)
    with np.errstate(all="ignore"):
        if np.ptp(fit.delay_fs):
            visibilities = _from_curves(fit, counts, expected, weight)
        else:
            visibilities = _from_centre(result, fit, counts.sum(axis=1), expected.sum(axis=1))
    chi2 = (seen * deviance(counts, expected.clip(1e-9))).sum(axis=1)
    curves = np.arange(len(counts))
    return np.array([0 * curves + number, curves, *visibilities, chi2, seen.sum(axis=1)])


def _from_curves(fit: ScanFit, counts: Floats, expected: Floats, weight: Floats) -> list[Floats]:
    """Fit a baseline and a depth to each curve alone, with the shape that the whole fit found."""
    design = np.array([fit.exposure, -fit.exposure * _shape(fit, np.sign(weight))])
    (aa, ab), (_, bb) = np.einsum("ap,bp,cp->abc", design, design, weight)
    determinant = aa * bb - ab**2
    solved = []
    for values in (counts, expected):
        along_a, along_b = design @ (weight * values).T
        solved.append(np.array([bb * along_a - ab * along_b, aa * along_b - ab * along_a]))
    measured, fitted = (depth / baseline for baseline, depth in solved)
    variance = (aa + 2 * fitted * ab + fitted**2 * bb) * determinant / solved[1][0] ** 2
    return [np.where(solved[0][0] > 0, measured, np.nan), np.sqrt(variance), fitted]


def _shape(fit: ScanFit, seen: Floats) -> Floats:
    """Return the dip's fitted shape at each delay: 0 far away, and 1 at its centre."""
    offset = np.abs(fit.delay_fs - fit.zero_fs)
    rate = np.where(seen, fit.expected / fit.exposure, np.nan)
    change = rate - rate[:, [offset.argmax()]]
    depth = np.nan_to_num(change[:, offset.argmin()])
    # Curves may lack points, so each point takes the shape from those that have it.
    shape = np.nan_to_num(depth @ np.nan_to_num(change) / (depth**2 @ seen))
    # The points may straddle the centre. Its height then follows from those on the dip's tip.
    tip = (shape > 0.5) & (offset <= offset[shape <= 0.5].min(initial=np.inf))
    if tip.any() and np.ptp(offset[tip]) > 0.3 * offset[tip].max():
        height = np.exp(np.polyfit(offset[tip] ** 2, np.log(shape[tip]), 1)[1])
        return shape / np.clip(height, 1, 1.5)
    return shape


def _from_centre(result: Result, fit: ScanFit, counts: Floats, expected: Floats) -> list[Floats]:
    """Counts at the centre alone have no baseline, so they borrow that of the fit."""
    fitted = _implied(result, np.tile(fit.inputs, (len(counts), 1)), fit.outputs)
    baseline = expected / (1 - fitted) * (np.nan if fit.reference else 1)
    return [1 - counts / baseline, np.sqrt(expected.clip(1)) / baseline, fitted]


def _of_table(result: Result, table: Visibilities) -> Floats:
    fitted = _implied(result, table.inputs, table.outputs)
    sigma = np.full(len(fitted), np.nan) if table.sigma is None else table.sigma
    chi2, nowhere = ((table.visibility - fitted) / sigma) ** 2, np.full(len(fitted), -1)
    return np.array([nowhere, nowhere, table.visibility, sigma, fitted, chi2, np.isfinite(fitted)])


def _implied(result: Result, inputs: Indices, outputs: Indices) -> Floats:
    """Return the visibilities that the matrix gives; NaN at ports that it lacks."""
    known = np.isin(inputs, result.inputs).all(1) & np.isin(outputs, result.outputs).all(1)
    (a, b), (i, j) = (
        (given[..., None] == np.array(ports)).argmax(axis=-1).T
        for given, ports in ((inputs, result.inputs), (outputs, result.outputs))
    )
    matrix = result.matrix
    direct, crossed = matrix[i, a] * matrix[j, b], matrix[i, b] * matrix[j, a]
    matching = result.gamma.value if result.overlaps is None else result.overlaps[a, b]
    apart = (np.abs(direct) ** 2 + np.abs(crossed) ** 2).clip(1e-300)
    return np.where(known, -2 * matching * (direct * crossed.conj()).real / apart, np.nan)
