"""A source whose brightness drifts."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from lab_driver._types import Floats
from lab_driver.characterization._data.blocks import Block
from lab_driver.characterization._dip import Curves, find_zero, fit_depths, trial_zeros
from lab_driver.optics._internal import deviance

_HIGHEST_DRIFT_DEGREE = 4
_UNSTEADY = 3.0


def against_total(curves: Curves) -> Curves:
    """Return curves whose exposure is their sum, in which any drift cancels and dips stand out."""
    total = (curves.counts - curves.background).sum(axis=0).clip(1e-3)
    return replace(curves, exposure=total / total.mean())


def unsteady(curves: Curves, overlap: Floats) -> tuple[bool, bool]:
    """Return whether the sum of the curves is more than a dip, and whether it has a trend."""
    total, expected = curves.counts.sum(axis=0), fit_depths(curves, overlap).expected.sum(axis=0)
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


def without_drift(curves: Curves, overlap: Floats) -> tuple[Curves, float]:
    """Return curves with their slow drift taken into the exposure, and the variance it costs."""
    counts, flat = curves.counts.sum(axis=0), curves.flat.sum(axis=0).clip(1e-9)
    if len(counts) < 3 * _HIGHEST_DRIFT_DEGREE or counts.min() < 5 or np.ptp(overlap) < 1e-3:
        return curves, 1.0
    background = curves.background.sum(axis=0)
    light = (counts - background).clip(1)
    level, weight = light / (flat - background).clip(1e-9), light / np.sqrt(counts)
    slow = np.polynomial.legendre.legvander(np.linspace(-1, 1, len(counts)), _HIGHEST_DRIFT_DEGREE)
    fits = []
    for degree in (0, _HIGHEST_DRIFT_DEGREE):
        drift = np.ones(len(counts))
        baseline, contrast = np.linalg.lstsq(np.c_[drift, overlap], level, rcond=None)[0]
        for _ in range(5):
            shape = (baseline + contrast * overlap).clip(1e-6)
            design = weight[:, None] * np.c_[overlap / shape, 1 / shape, slow[:, 1 : degree + 1]]
            residual = weight * np.log(level / (shape * drift))
            step = np.linalg.lstsq(design, residual, rcond=None)[0]
            contrast, baseline = contrast + step[0], baseline + step[1]
            drift = drift * np.exp(slow[:, 1 : degree + 1] @ step[2:])
        fits.append((residual @ residual, np.linalg.pinv(design.T @ design)[0, 0], drift))
    scatter = max(1.0, fits[-1][0] / (len(counts) - 2 - _HIGHEST_DRIFT_DEGREE))
    # The source is known to drift, so every term is kept: a test could miss one like the dip.
    inflation = scatter * fits[-1][1] / fits[0][1]
    exposure = curves.exposure * fits[-1][2]
    return replace(curves, exposure=exposure / exposure.mean()), max(inflation, 1.0)


def with_dip_apart(block: Block) -> tuple[Block, float]:
    """Return a scan of few curves without its drift, and its zero of delay.

    A strong drift looks like a broad dip, so each zero is tried with the drift fitted beside it.
    """
    curves, envelope = block.curves, block.envelope
    assert envelope
    level = (curves.counts - curves.background).sum(axis=0).clip(1) / curves.exposure
    slow = np.polynomial.legendre.legvander(np.linspace(-1, 1, len(level)), _HIGHEST_DRIFT_DEGREE)
    zeros = trial_zeros(curves.delay_fs, envelope)
    root = np.column_stack([np.sqrt(level), envelope(curves.delay_fs[:, None] - zeros)])
    rest = root - slow @ np.linalg.lstsq(slow, root, rcond=None)[0]
    explained = (rest[:, 0] @ rest[:, 1:]) ** 2 / (rest[:, 1:] ** 2).sum(axis=0).clip(1e-12)
    zero_fs = float(zeros[explained.argmax()])
    for _ in range(3):
        steadied, inflation = without_drift(curves, envelope(curves.delay_fs - zero_fs))
        zero_fs = find_zero(steadied, envelope, refinements=2)[0]
    return replace(block, curves=steadied, inflation=inflation), zero_fs
