"""Measurements as a fit takes them: in blocks, over the rows and columns of its matrix."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np

from lab_driver._types import Floats, Indices
from lab_driver.characterization._dip import Curves
from lab_driver.characterization._measurements import MAX_MODES, Measurements, Scan, Singles
from lab_driver.optics import Envelope

MOST_LOOSE_DELAYS = 3


@dataclass(frozen=True)
class Ports:
    """The ports of a device of ``modes`` that make the columns and the rows of a matrix."""

    modes: int
    inputs: tuple[int, ...]
    outputs: tuple[int, ...]

    @classmethod
    def all(cls, modes: int) -> Ports:
        """Return all ports of a device."""
        return cls(modes, tuple(range(modes)), tuple(range(modes)))

    @property
    def shape(self) -> tuple[int, int]:
        """The shape of the matrix."""
        return len(self.outputs), len(self.inputs)

    @property
    def complete(self) -> bool:
        """Whether no port is missing."""
        return self.shape == (self.modes, self.modes)

    @cached_property
    def row_of(self) -> Indices:
        """Each output's row, or -1."""
        rows = np.full(self.modes, -1)
        rows[list(self.outputs)] = np.arange(len(self.outputs))
        return rows


@dataclass(frozen=True, eq=False)
class Block:
    """What was measured at one setting: the singles of one input, or the dips of two.

    Attributes
    ----------
    inputs, outputs
        The columns, and each curve's rows. For singles, the second of each is -1.
    curves : Curves
        The points of singles are their repetitions.
    brightness : {"point", "curve", "block"}
        What has an unknown brightness of its own.
    pair : int
        Blocks of one pair of inputs share a mode matching and a zero of delay; -1 for singles.
    timing : {"scanned", "loose", "centre", None}
        Whether the delays place the dip, are too few for that, or are known to be at its centre.
    loose_fs : tuple of float
        The few delays that may be in the dip, the likeliest centre first.
    inflation : float
        The factor on the variance that a drift correction costs.
    detectors : ndarray, optional
        A number for the detector at each row, where that is not always the same one.
    sigma : ndarray, optional
        The error bars of visibilities.
    """

    kind: Literal["counts", "powers", "visibilities"]
    name: str
    inputs: tuple[int, int]
    outputs: Indices
    curves: Curves
    duration: Floats
    brightness: Literal["point", "curve", "block"] = "block"
    envelope: Envelope | None = None
    pair: int = -1
    timing: Literal["scanned", "loose", "centre"] | None = None
    loose_fs: tuple[float, ...] = ()
    inflation: float = 1.0
    detectors: Indices | None = None
    sigma: Floats | None = None
    source: Singles | Scan | None = None

    @property
    def is_scan(self) -> bool:
        """Whether it holds counted coincidences."""
        return self.kind == "counts" and self.inputs[1] >= 0

    def keeping(self, cells: np.ndarray) -> Block | None:
        """Return the block with only these cells, by curve and point; None if none is left."""
        old = self.curves
        seen = old.seen & cells
        if not (kept := seen.any(axis=1)).any():
            return None
        counts, background = ((each * seen)[kept] for each in (old.counts, old.background))
        curves = replace(old, counts=counts, seen=seen[kept], background=background)
        sigma = None if self.sigma is None else self.sigma[kept]
        return replace(self, outputs=self.outputs[kept], curves=curves, sigma=sigma)


def _detectors(given: Singles | Scan, ports: Ports) -> Indices | None:
    return None if given.detectors is None else np.asarray(given.detectors)[list(ports.outputs)]


def singles_blocks(measurements: Measurements, ports: Ports) -> list[Block]:
    """Return the singles at these ports."""
    found = (_singles_block(s, ports) for s in measurements.singles if s.input in ports.inputs)
    return [block for block in found if block]


def _singles_block(singles: Singles, ports: Ports) -> Block | None:
    """Return singles whose every repetition has its own brightness, if it lit several outputs."""
    counts = np.asarray(singles.counts, dtype=float).T[list(ports.outputs)]
    seen, rows = np.isfinite(counts), np.arange(len(counts))
    if not seen.any():
        return None
    dark = 0 * counts if singles.background is None else singles.background.T[list(ports.outputs)]
    known = singles.duration_s is not None and not singles.power
    duration = np.asarray(singles.duration_s, dtype=float) if known else np.ones(seen.shape[1])
    counts, dark = np.nan_to_num(counts), np.nan_to_num(dark)
    block = Block(
        kind="counts",
        name=f"the singles of input {singles.input + 1}",
        inputs=(ports.inputs.index(singles.input), -1),
        outputs=np.column_stack([rows, -1 + 0 * rows]),
        curves=Curves(0 * duration, counts, seen, dark * seen, duration / duration.mean()),
        duration=duration,
        brightness="point" if seen.sum(axis=0).max() > 1 else "block",
        detectors=_detectors(singles, ports),
        source=singles,
    )
    if singles.power:
        power = mean_light([block])[:, None]
        curves = Curves(
            np.zeros(1), np.nan_to_num(power), np.isfinite(power), np.zeros(power.shape), np.ones(1)
        )
        # Power meters are other detectors than the photon counters.
        meters = MAX_MODES + (rows if block.detectors is None else block.detectors)
        block = replace(block, kind="powers", curves=curves, duration=np.ones(1), detectors=meters)
    return block if block.curves.seen.all() else block.keeping(block.curves.seen)


def mean_light(blocks: list[Block], rows: int | None = None) -> Floats:
    """Return the light a second at each row from the singles of one input; NaN if not counted."""
    rows = rows or len(blocks[0].outputs)
    ends = np.cumsum([len(block.duration) for block in blocks])
    light, seen = np.zeros((2, rows, ends[-1]))
    for block, end in zip(blocks, ends, strict=True):
        place = (block.outputs[:, 0], slice(end - len(block.duration), end))
        light[place], seen[place] = block.curves.counts - block.curves.background, block.curves.seen
    duration = share = np.concatenate([block.duration for block in blocks])
    counted, wandering = seen.any(axis=1), blocks[0].brightness == "point"
    for _ in range(30 if wandering and not seen[counted].all() else 1):
        rate = light.sum(axis=1).clip(0) / (seen @ share).clip(1e-300)
        share = light.sum(axis=0).clip(1e-300) / (rate @ seen).clip(1e-300)
        share = np.where(rate @ seen > 0, share, duration)
        share *= duration.sum() / share.sum()
    return np.where(counted, rate, np.nan)


def scan_block(scan: Scan, ports: Ports, envelope: Envelope, pair: int) -> Block | None:
    """Return a scan at these ports. Its brightness follows its monitor, or is free at each point.

    With under three lit curves that would leave no dip to see, so there it is held constant.
    """
    if not set(scan.inputs) <= set(ports.inputs):
        return None
    (a, b), curves, rows = scan.inputs, Curves.of(scan), ports.row_of[np.asarray(scan.outputs)]
    block: Block | None = Block(
        kind="counts",
        name=f"the scan of inputs {min(a, b) + 1},{max(a, b) + 1}",
        inputs=(ports.inputs.index(a), ports.inputs.index(b)),
        outputs=rows,
        curves=curves,
        duration=np.ones(len(scan.delay_fs))
        if scan.duration_s is None
        else np.asarray(scan.duration_s, float),
        envelope=envelope,
        pair=pair,
        timing="centre" if scan.axis == "centre" else "scanned",
        detectors=_detectors(scan, ports),
        source=scan,
    )
    if block and not (rows.min() >= 0 and curves.seen.all()):
        block = block.keeping(rows.min(axis=1, keepdims=True) >= 0)
    if block is None:
        return None
    totals = block.curves.counts.sum(axis=1)
    lit = block.curves.seen[totals > min(0.02, 0.2 / len(totals)) * totals.sum()]
    free = scan.monitor is None and np.median(lit.sum(axis=0)) >= 3
    return replace(block, brightness="curve" if not scan.together else "point" if free else "block")


def visibility_block(
    measurements: Measurements, inputs: tuple[int, int], ports: Ports, envelope: Envelope, pair: int
) -> Block | None:
    """Return the visibilities of two inputs, given in rising order, at these ports."""
    given = measurements.visibilities
    if given is None or not set(inputs) <= set(ports.inputs):
        return None
    rows, values = ports.row_of[given.outputs], np.asarray(given.visibility, dtype=float)[:, None]
    own = (np.sort(given.inputs) == inputs).all(axis=1) & (rows.min(axis=1) >= 0)
    return Block(
        kind="visibilities",
        name=f"the visibilities of inputs {inputs[0] + 1},{inputs[1] + 1}",
        inputs=(ports.inputs.index(inputs[0]), ports.inputs.index(inputs[1])),
        outputs=rows,
        curves=Curves(np.zeros(1), values, np.isfinite(values), 0 * values, np.ones(1)),
        duration=np.ones(1),
        envelope=envelope,
        pair=pair,
        timing="centre",
        sigma=None if given.sigma is None else np.asarray(given.sigma, dtype=float),
    ).keeping(own[:, None])
