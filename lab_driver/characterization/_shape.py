"""Which envelope each scan has: from the spectra, or as measured on the reference splitter."""

from __future__ import annotations

from dataclasses import replace
from typing import Literal, get_args

import numpy as np

from lab_driver._types import Floats
from lab_driver.characterization._blocks import Block
from lab_driver.characterization._dip import Curves, dip_evidence, find_zero, fit_depths
from lab_driver.characterization._likelihood import Fit, Likelihood
from lab_driver.characterization._measurements import Measurements, Scan
from lab_driver.errors import InputError
from lab_driver.optics import Envelope

EnvelopeKind = Literal["independent", "anticorrelated", "measured"]

_KNOTS_PER_FWHM = 4
_MOST_KNOTS = 16


class Envelopes:
    """The envelope of each scan of some measurements."""

    def __init__(self, measurements: Measurements, kind: EnvelopeKind | Envelope) -> None:
        self._spectra = measurements.spectra
        self._common = kind if isinstance(kind, Envelope) else None
        self.kind = "given" if isinstance(kind, Envelope) else kind
        if self.kind not in (*get_args(EnvelopeKind), "given"):
            raise InputError(f"the envelope is {', '.join(get_args(EnvelopeKind))}, not {kind!r}")
        if kind == "measured":
            if measurements.calibration is None or not measurements.calibration.scans:
                raise InputError("the measured envelope needs a scan of the reference splitter")
            self._common = measured_shape(measurements.calibration.scans[0])

    def of(self, scan: Scan) -> Envelope:
        """Return a scan's envelope."""
        if self._common:
            return self._common
        a, b = (self._spectra[source] for source in sorted(scan.sources))
        return Envelope.from_spectra(a, b, self.kind)  # type: ignore[arg-type]


def best_gaussian(curves: Curves) -> tuple[Envelope, float]:
    """Return the Gaussian that fits some curves best, and its centre."""
    from scipy.optimize import minimize

    unit, span = Envelope.gaussian(1.0), float(np.ptp(curves.delay_fs)) or 1.0

    def stretched(width: float) -> Curves:
        return replace(curves, delay_fs=curves.delay_fs / width)

    def misfit(guess: Floats) -> float:
        width = span * np.exp(guess[0])
        return -float(dip_evidence(stretched(width), unit, guess[1:] * span / width)[0])

    guesses = [
        np.array([np.log(share), share * find_zero(stretched(share * span), unit)[0]])
        for share in (0.03, 0.1, 0.3)
    ]
    start = min(guesses, key=misfit)
    simplex = start + np.array([[0, 0], [0.3, 0], [0, 0.02]])
    options = {"initial_simplex": simplex, "xatol": 1e-6, "fatol": np.inf}
    best = minimize(misfit, start, method="Nelder-Mead", options=options).x
    return Envelope.gaussian(span * float(np.exp(min(best[0], 1.0)))), float(best[1] * span)


def _even_splines(distance: Floats, spacing: float, knots: int) -> Floats:
    """Return cubic B-splines that are even about 0 and vanish beyond the last knot."""
    x = np.abs(distance[:, None] / spacing - np.arange(-1, knots))
    splines = ((2 - x).clip(0) ** 3 - 4 * (1 - x).clip(0) ** 3) / 6
    splines[:, 2] += splines[:, 0]
    return splines[:, 1:]


def _corrected(envelope: Envelope, distance: Floats, pull: Floats, stiffness: Floats) -> Envelope:
    """Return the envelope plus the smooth correction that weighted residuals ask for."""
    spacing = max(envelope.fwhm_fs / _KNOTS_PER_FWHM, distance.max() / len(distance) * 3)
    knots = int(np.clip(distance.max() / spacing - 1, 3, _MOST_KNOTS))
    splines = _even_splines(distance, spacing, knots)
    normal = splines.T @ (stiffness[:, None] * splines) + 30 * np.eye(knots)
    correction = np.linalg.solve(normal, splines.T @ pull)
    delays = np.linspace(0, max((knots + 1) * spacing, 4 * envelope.fwhm_fs), 1025)
    shape = envelope(delays) + _even_splines(delays, spacing, knots) @ correction
    return Envelope(delays, shape / max(shape[0], 1e-3)) if shape[0] > 0 else envelope


def measured_shape(scan: Scan) -> Envelope:
    """Return a smooth, even curve through the reference splitter's dip, with the peak 1."""
    curves = Curves.of(scan)
    envelope, zero_fs = best_gaussian(curves)
    dips = fit_depths(curves, envelope(curves.delay_fs - zero_fs))
    response = curves.seen * np.outer(dips.contrast, curves.exposure)
    weight = response / dips.expected.clip(1)
    pull = (weight * (curves.counts - dips.expected)).sum(axis=0)
    return _corrected(envelope, np.abs(curves.delay_fs - zero_fs), pull, (weight * response).sum(0))


def refine_shape(model: Likelihood, fit: Fit) -> list[Block]:
    """Return the blocks with the common envelope refined on all their dips.

    One reference curve is noisier than all the others together, and would make them misfit.
    """
    cells, scanned = model.cells, model.zero_of_point >= 0
    common = next((block.envelope for block in model.blocks if block.envelope), None)
    if common is None:
        return model.blocks
    response = fit.brightness[cells.group] * cells.exposure * fit.levels[model.curve_of_cell, 1]
    weight, size = response / fit.mean.clip(1), len(model.delay_fs)
    pull = np.bincount(cells.point, weight * (model.counts - fit.mean), size)[scanned]
    stiffness = np.bincount(cells.point, weight * response, size)[scanned]
    distance = np.abs(model.delay_fs - fit.state.zeros_fs[model.zero_of_point])[scanned]
    near = distance < 6 * common.fwhm_fs
    if not near.any():
        return model.blocks
    better = _corrected(common, distance[near], pull[near], stiffness[near])
    return [replace(b, envelope=better) if b.envelope else b for b in model.blocks]
