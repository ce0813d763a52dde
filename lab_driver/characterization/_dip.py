"""Delay curves on their own: where the dip is, and how deep each curve's is.

Given the zero of delay, a curve is linear in its baseline and its contrast.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from lab_driver._types import Floats
from lab_driver.characterization._measurements import Scan
from lab_driver.optics import Envelope

_GRID_PER_FWHM = 8
_MOST_TRIALS = 2000


@dataclass(frozen=True, eq=False)
class Curves:
    """A scan with its defaults filled in. Cells that were not counted are 0 and not ``seen``."""

    delay_fs: Floats
    counts: Floats
    seen: NDArray[np.bool_]
    background: Floats
    exposure: Floats

    @classmethod
    def of(cls, scan: Scan) -> Curves:
        """Return a scan's curves. The exposure has the mean 1."""
        seen = np.isfinite(scan.counts)
        known = scan.duration_s if scan.monitor is None else scan.monitor
        exposure = np.ones(len(scan.delay_fs)) if known is None else np.asarray(known, float)
        chance = np.zeros(seen.shape) if scan.accidentals is None else scan.accidentals
        counts, background = (_zero_unless(seen, each) for each in (scan.counts, chance))
        return cls(scan.delay_fs, counts, seen, background, exposure / exposure.mean())

    @property
    def flat(self) -> Floats:
        """The counts to expect without any dip."""
        exposure = self.seen * self.exposure
        rate = (self.counts - self.background).sum(axis=1) / exposure.sum(axis=1).clip(1e-12)
        return rate.clip(0)[:, None] * exposure + self.background


def _zero_unless(seen: NDArray[np.bool_], values: Floats) -> Floats:
    """Return the values that were seen and are finite: a read-only view, if all are."""
    kept = seen & np.isfinite(values)
    whole = np.broadcast_to(np.asarray(values, dtype=float), seen.shape)
    return whole if kept.all() else np.where(kept, whole, 0.0)


@dataclass(frozen=True, eq=False)
class Dips:
    """Each curve as ``exposure × (baseline + contrast × envelope) + background``."""

    baseline: Floats
    contrast: Floats
    contrast_sigma: Floats
    expected: Floats

    @property
    def ratio(self) -> Floats:
        """Contrast over baseline: negative for a dip, and 0 for a curve without light."""
        return np.where(self.baseline > 0, self.contrast / self.baseline.clip(1e-12), 0.0)

    @property
    def ratio_sigma(self) -> Floats:
        """The standard error of `ratio`."""
        return self.contrast_sigma / self.baseline.clip(1e-12)


def fit_depths(curves: Curves, overlap: Floats) -> Dips:
    """Fit every curve by Poisson likelihood, given the envelope at each point."""
    light, exposure = curves.counts - curves.background, curves.exposure
    powers = np.column_stack([np.ones(len(overlap)), overlap, overlap**2])
    expected = curves.flat
    for _ in range(3):
        weight = curves.seen * exposure / expected.clip(0.3)
        one, first, second = ((weight * exposure) @ powers).T
        plain, shaped = ((weight * light) @ powers[:, :2]).T
        spread = (second - first**2 / one.clip(1e-300)).clip(1e-13 * one + 1e-300)
        contrast = (shaped - first * plain / one.clip(1e-300)) / spread
        contrast = np.where(spread > 1e-9 * one, contrast, 0.0)
        baseline = (plain - first * contrast) / one.clip(1e-300)
        rate = baseline[:, None] + np.outer(contrast, overlap)
        expected = exposure * rate.clip(0) + curves.background
    return Dips(baseline, contrast, spread**-0.5, expected)


def dip_evidence(curves: Curves, envelope: Envelope, zeros_fs: Floats) -> Floats:
    """Return by how much χ² falls, over all curves, if the dip is at each of these delays."""
    flat = curves.flat
    weight = curves.seen * curves.exposure / flat.clip(0.3)
    square = weight * curves.exposure
    overlap = envelope(curves.delay_fs[:, None] - zeros_fs)
    one = square.sum(axis=1, keepdims=True).clip(1e-300)
    first, residual = square @ overlap, weight * (curves.counts - flat)
    spread = square @ overlap**2 - first**2 / one
    signal = residual @ overlap - first * residual.sum(axis=1, keepdims=True) / one
    return np.where(spread > 1e-9 * one, signal**2 / spread.clip(1e-300), 0).sum(axis=0)


def trial_zeros(delay_fs: Floats, envelope: Envelope, beyond_fwhm: float = 0.0) -> Floats:
    """Return even delays over a scan, close enough together not to step over a dip."""
    margin = beyond_fwhm * envelope.fwhm_fs
    count = (np.ptp(delay_fs) + 2 * margin) / envelope.fwhm_fs * _GRID_PER_FWHM + 3
    return np.linspace(
        delay_fs.min() - margin, delay_fs.max() + margin, int(min(count, _MOST_TRIALS))
    )


def find_zero(curves: Curves, envelope: Envelope, refinements: int = 1) -> tuple[float, float]:
    """Return the best zero of delay within the scan, and the significance of its dip in σ."""
    return _common_zero([curves], envelope, refinements)


def _common_zero(scans: list[Curves], envelope: Envelope, refinements: int) -> tuple[float, float]:
    def pooled(zeros_fs: Floats) -> Floats:
        return np.sum([dip_evidence(curves, envelope, zeros_fs) for curves in scans], axis=0)

    zeros = trial_zeros(np.concatenate([curves.delay_fs for curves in scans]), envelope)
    evidence = pooled(zeros)
    zero_fs, step = float(zeros[evidence.argmax()]), float(zeros[1] - zeros[0])
    for _ in range(refinements):
        left, middle, right = pooled(zero_fs + step * np.arange(-1, 2))
        if (bend := 2 * middle - left - right) > 0:
            zero_fs += step * float(np.clip((right - left) / (2 * bend), -2, 2))
        step /= 12
    lit = max(sum(int((curves.counts.sum(axis=1) > 0).sum()) for curves in scans), 1)
    # Wilson and Hilferty's cube root turns χ² into a normal deviate.
    ninth = 2 / (9 * lit)
    return zero_fs, float((np.cbrt(evidence.max() / lit) - 1 + ninth) / np.sqrt(ninth))


def locate_dip(scans: list[Scan], envelope: Envelope) -> tuple[float, float]:
    """Return the zero of delay in fs that some scans share, and the significance in σ."""
    return _common_zero([Curves.of(scan) for scan in scans], envelope, 1)
