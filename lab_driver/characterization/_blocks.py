"""Measurements as the joint fit takes them, each with its model of the brightness."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from lab_driver._types import Floats
from lab_driver.characterization._dip import Curves
from lab_driver.characterization._kernel import Cells
from lab_driver.characterization._measurements import Scan, Singles
from lab_driver.optics import Envelope

Brightness = Literal["point", "curve", "block"]

_HIGHEST_DRIFT_DEGREE = 4


@dataclass(frozen=True, eq=False)
class Block:
    """The singles of one input, whose points are repetitions, or one scan.

    Attributes
    ----------
    brightness : {"point", "curve", "block"}
        What has an unknown brightness of its own.
    zero : int
        Which zero of delay is this scan's; -1 for singles.
    inflation : float
        The factor on the variance that a drift correction costs.
    """

    inputs: tuple[int, int]
    outputs: NDArray[np.int64]
    curves: Curves
    brightness: Brightness
    envelope: Envelope | None = None
    zero: int = -1
    duration: Floats | None = None
    inflation: float = 1.0

    @property
    def name(self) -> str:
        """What messages call the block."""
        a, b = sorted(self.inputs)
        return f"the singles of input {b + 1}" if a < 0 else f"the scan of inputs {a + 1},{b + 1}"


def singles_block(singles: Singles) -> Block:
    """Return singles whose every repetition has its own brightness."""
    seen = np.isfinite(singles.counts).T
    counted, points = np.flatnonzero(seen.any(axis=1)), seen.shape[1]
    dark = 0.0 if singles.background is None else np.nan_to_num(singles.background.T)
    counts = np.where(seen, singles.counts.T, 0.0)[counted]
    curves = Curves(
        np.zeros(points), counts, seen[counted], (dark * seen)[counted], np.ones(points)
    )
    outputs = np.column_stack([counted, np.full(len(counted), -1)])
    together = seen.sum(axis=0).max() > 1
    return Block((singles.input, -1), outputs, curves, "point" if together else "block")


def scan_block(scan: Scan, envelope: Envelope, zero: int) -> Block:
    """Return a scan. Its brightness follows its monitor, or else is free at each point.

    With under three lit curves that would leave no dip to see, so there it is held constant.
    """
    curves = Curves.of(scan)
    totals = curves.counts.sum(axis=1)
    lit = curves.seen[totals > min(0.02, 0.2 / len(totals)) * totals.sum()]
    free = scan.monitor is None and np.median(lit.sum(axis=0)) >= 3
    duration = np.ones(len(scan.delay_fs)) if scan.duration_s is None else scan.duration_s
    kind: Brightness = "curve" if not scan.together else "point" if free else "block"
    return Block(scan.inputs, np.asarray(scan.outputs), curves, kind, envelope, zero, duration)


def drifts(singles: Sequence[Block]) -> bool:
    """Return whether the repetitions of the singles differ in brightness beyond their noise."""
    misfit = freedom = 0.0
    for block in singles:
        flat = block.curves.flat.sum(axis=0)
        misfit += np.sum((block.curves.counts.sum(axis=0) - flat) ** 2 / flat.clip(1))
        freedom += len(flat) - 1
    return misfit > 5 * freedom + 20


def without_drift(block: Block, overlap: Floats) -> Block:
    """Return a scan of few curves with the slow drift that it shows taken into its exposure."""
    curves = block.curves
    counts, flat = curves.counts.sum(axis=0), curves.flat.sum(axis=0).clip(1e-9)
    if len(counts) < 3 * _HIGHEST_DRIFT_DEGREE or counts.min() < 5 or np.ptp(overlap) < 1e-3:
        return block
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
    steadied = replace(curves, exposure=exposure / exposure.mean())
    return replace(block, curves=steadied, inflation=max(inflation, 1.0))


def flatten(blocks: Sequence[Block], dispersion: Floats) -> tuple[Cells, Floats]:
    """Return the cells that were counted, and their counts."""
    per_cell, sizes, first_group, points = [], [], [0], 0
    for block in blocks:
        curves = block.curves
        curve, point = np.nonzero(curves.seen)
        group = {"point": point, "curve": curve, "block": 0 * point}[block.brightness]
        duration = np.zeros(len(point)) if block.duration is None else block.duration[point]
        per_cell.append(
            (
                points + point,
                first_group[-1] + group,
                curves.exposure[point],
                curves.background[curves.seen],
                duration,
                curves.counts[curves.seen],
            )
        )
        sizes.append(curves.seen.sum(axis=1))
        first_group.append(first_group[-1] + group.max(initial=0) + 1)
        points += len(curves.delay_fs)
    point, group, *values = (np.concatenate(column) for column in zip(*per_cell, strict=True))
    exposure, background, duration, counts = (column.astype(float) for column in values)
    cells = Cells(
        inputs=np.array([block.inputs for block in blocks], dtype=np.int64),
        first_curve=np.cumsum([0, *map(len, sizes)], dtype=np.int64),
        first_group=np.array(first_group, dtype=np.int64),
        weight=1 / (dispersion * np.array([block.inflation for block in blocks])),
        outputs=np.ascontiguousarray(np.concatenate([b.outputs for b in blocks]), dtype=np.int64),
        first_cell=np.cumsum(np.concatenate([[0], *sizes]), dtype=np.int64),
        point=point.astype(np.int64),
        group=group.astype(np.int64),
        exposure=exposure,
        background=background,
        duration=duration,
    )
    return cells, counts
