"""A source whose brightness drifts."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from lab_driver._types import Floats
from lab_driver.characterization._data.blocks import Block
from lab_driver.characterization._dip import Curves, find_zero, trial_zeros
from lab_driver.optics import Envelope
from lab_driver.optics._internal import deviance

_DEGREES = (4, 6, 8)
_UNSTEADY = 3.0


def against_total(curves: Curves) -> Curves:
    """Return curves whose exposure is their sum, in which any drift cancels and dips stand out."""
    total = (curves.counts - curves.background).sum(axis=0).clip(1e-3)
    return replace(curves, exposure=total / total.mean())


def unsteady(curves: Curves, overlap: Floats) -> tuple[bool, bool]:
    """Return whether the sum of the curves is more than a dip, and whether it has a trend."""
    total, flat = curves.counts.sum(axis=0), curves.flat.sum(axis=0)
    dip = overlap - flat @ overlap / (flat.sum() + 1e-300)
    expected = flat * (1 + dip * (dip @ (total - flat)) / (flat @ dip**2 + 1e-300))
    if deviance(total, expected).mean() <= _UNSTEADY:
        return False, False
    residual = total - expected
    # An envelope of the wrong shape leaves an even residual, which no odd polynomial follows.
    odd = np.linspace(-1, 1, len(total))[:, None] ** [1, 3]
    followed = odd @ np.linalg.lstsq(odd, residual, rcond=None)[0]
    return True, bool(followed @ followed > 0.3 * residual @ residual)


def drifts(singles: Sequence[Block]) -> bool:
    """Return whether the repetitions of the singles differ in brightness beyond their noise."""
    misfit = freedom = 0.0
    for block in singles:
        flat = block.curves.flat.sum(axis=0)
        misfit += np.sum((block.curves.counts.sum(axis=0) - flat) ** 2 / flat.clip(1))
        freedom += len(flat) - 1
    return misfit > 5 * freedom + 20


def _slow(points: int, degree: int) -> Floats:
    return np.polynomial.legendre.legvander(np.linspace(-1, 1, points), degree).astype(float)


def without_drift(curves: Curves, overlap: Floats) -> tuple[Curves, float]:
    """Return curves with their slow drift taken into the exposure, and the variance it costs."""
    counts, flat = curves.counts.sum(axis=0), curves.flat.sum(axis=0).clip(1e-9)
    degrees = [degree for degree in _DEGREES if 3 * degree <= len(counts)]
    if not degrees or counts.min() < 5 or np.ptp(overlap) < 1e-3:
        return curves, 1.0
    background = curves.background.sum(axis=0)
    light = (counts - background).clip(1)
    level, weight = light / (flat - background).clip(1e-9), light / np.sqrt(counts)

    def fitted(degree: int) -> tuple[float, float, Floats]:
        """Return χ², the variance of the dip's contrast, and the drift."""
        slow, drift = _slow(len(counts), degree)[:, 1:], np.ones(len(counts))
        baseline, contrast = np.linalg.lstsq(np.c_[drift, overlap], level, rcond=None)[0]
        for _ in range(8):
            shape = (baseline + contrast * overlap).clip(1e-2 * level.min())
            design = weight[:, None] * np.c_[overlap / shape, 1 / shape, slow]
            residual = weight * np.log(level / (shape * drift))
            step = np.linalg.lstsq(design, residual, rcond=None)[0]
            contrast, baseline = contrast + step[0], baseline + step[1]
            drift = drift * np.exp((slow @ step[2:]).clip(-1, 1))
        return residual @ residual, np.linalg.pinv(design.T @ design)[0, 0], drift

    # The source is known to drift, so the first terms are kept: a test could miss one like the dip.
    fits = {degree: fitted(degree) for degree in degrees}
    degree = min(fits, key=lambda degree: fits[degree][0] + 4 * degree)
    misfit, variance, drift = fits[degree]
    inflation = max(1.0, misfit / (len(counts) - 2 - degree)) * variance / fitted(0)[1]
    exposure = curves.exposure * drift
    return replace(curves, exposure=exposure / exposure.mean()), max(inflation, 1.0)


def steadied(curves: Curves, envelope: Envelope) -> tuple[Curves, float, float]:
    """Return `without_drift` for curves whose dip is not yet placed, and its zero of delay.

    A strong drift looks like a broad dip, so each zero is tried with the drift fitted beside it.
    """
    level = np.sqrt((curves.counts - curves.background).clip(0) / curves.exposure)
    slow = np.linalg.qr(_slow(level.shape[1], min(_DEGREES[1], level.shape[1] // 4)))[0]
    zeros = trial_zeros(curves.delay_fs, envelope)
    dips = envelope(curves.delay_fs[:, None] - zeros)
    dips -= slow @ (slow.T @ dips)
    explained = ((level @ dips) ** 2).sum(axis=0) / (dips**2).sum(axis=0).clip(1e-3)
    zero_fs = float(zeros[explained.argmax()])
    for _ in range(2):
        found, inflation = without_drift(curves, envelope(curves.delay_fs - zero_fs))
        zero_fs = find_zero(found, envelope, refinements=2)[0]
    return found, inflation, zero_fs
