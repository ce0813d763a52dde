"""Whether measurements are well formed."""

import numpy as np
from numpy.typing import ArrayLike

from lab_driver._types import Floats
from lab_driver.characterization._measurements import (
    MAX_MODES,
    Measurements,
    Scan,
    Singles,
    Visibilities,
)
from lab_driver.errors import InputError

# Noise can carry a visibility beyond ±1, but not so far as a percentage does.
_LARGEST_VISIBILITY = 3.0


def validate(measurements: Measurements) -> None:
    """Refuse arrays that do not fit together, and counts that cannot be."""
    modes = measurements.modes
    if not 2 <= modes <= MAX_MODES:
        raise InputError(f"the number of ports must be from 2 to {MAX_MODES}, not {modes}")
    blocks: tuple[Singles | Scan, ...] = (*measurements.singles, *measurements.scans)
    if measurements.internal != 1 or any(block.optics for block in blocks):
        _check_optics(measurements, blocks)
    for singles in measurements.singles:
        _check_singles(singles, len(singles.optics.detectors) if singles.optics else modes)
    for scan in measurements.scans:
        _check_scan(scan, len(scan.optics.detectors) if scan.optics else modes)
        if 0 < len(measurements.spectra) <= max(scan.sources):
            raise InputError(f"the spectrum of source {max(scan.sources) + 1} is missing")
    if measurements.visibilities is not None:
        _check_visibilities(measurements.visibilities, modes)


def _check_optics(measurements: Measurements, blocks: tuple[Singles | Scan, ...]) -> None:
    paths, odd = divmod(measurements.modes, 2)
    if measurements.internal != 2 or odd or paths < 2 or measurements.visibilities:
        raise InputError(
            "counts through waveplates need internal = 2, two or more paths, and no visibilities"
        )
    layouts = set()
    for block in blocks:
        inputs = block.inputs if isinstance(block, Scan) else (block.input,)
        optics, place = block.optics, f"the counts of input {','.join(str(p + 1) for p in inputs)}"
        if optics is None or tuple(beam.path for beam in optics.sources) != tuple(inputs):
            raise InputError(f"{place} need optics, with a source at each of their paths")
        if getattr(block, "power", False) or block.detectors is not None:
            raise InputError(f"{place}: through waveplates, photons are counted by fixed detectors")
        for beam in (*optics.sources, *optics.detectors):
            sizes = [(plate.angle_rad, plate.retardance_rad) for plate in beam.plates]
            if not (0 <= beam.path < paths and beam.axis in (0, 1) and np.isfinite(sizes).all()):
                raise InputError(f"{place}: a beam has a path, an axis or a plate that cannot be")
        layouts.add(tuple((beam.path, beam.axis) for beam in optics.detectors))
    for layout in layouts:
        if len(layouts) > 1 or len(set(layout)) < len(layout) or len(dict(layout)) < paths:
            raise InputError("all settings need the same detectors, with one or two at every path")


def _check_singles(singles: Singles, modes: int) -> None:
    place, shape = f"the singles of input {singles.input + 1}", np.shape(singles.counts)
    if not 0 <= singles.input < modes or shape[1:] != (modes,):
        raise InputError(f"{place} do not fit {modes} ports")
    _check_shape(singles.background, shape, "background", place)
    _check_shape(singles.detectors, (modes,), "detectors", place)
    _check_positive(singles.duration_s, shape[:1], "duration_s", place)
    if not singles.power:
        _check_counts(singles.counts, place)
    elif np.isinf(singles.counts).any():
        raise InputError(f"{place}: powers must be finite")


def _check_scan(scan: Scan, modes: int) -> None:
    (a, b), points = scan.inputs, np.shape(scan.delay_fs)
    place = f"the scan of inputs {a + 1},{b + 1}"
    if np.shape(scan.outputs)[1:] != (2,) or len(points) != 1:
        raise InputError(f"{place} needs a list of delays, and a list of pairs of outputs")
    _check_pairs(np.vstack([scan.outputs, [a, b]]), modes, place)
    shape = (len(scan.outputs), *points)
    if np.shape(scan.counts) != shape or not all(shape):
        raise InputError(f"{place} needs a count for each pair of outputs at each delay")
    if not np.isfinite(scan.delay_fs).all():
        raise InputError(f"{place} has a delay that is not finite")
    if scan.axis not in ("delay", "position", "centre"):
        raise InputError(f"{place}: the axis is delay, position or centre, not {scan.axis!r}")
    _check_shape(scan.accidentals, shape, "accidentals", place)
    _check_shape(scan.detectors, (modes,), "detectors", place)
    _check_positive(scan.duration_s, points, "duration_s", place)
    _check_positive(scan.monitor, points, "monitor", place)
    _check_counts(scan.counts, place)


def _check_visibilities(given: Visibilities, modes: int) -> None:
    place, dips = "the visibilities", np.shape(given.visibility)
    if len(dips) != 1 or not dips[0]:
        raise InputError(f"{place} must be a list of one or more numbers")
    for name in ("inputs", "outputs"):
        _check_shape(getattr(given, name), (*dips, 2), name, place)
        _check_pairs(np.asarray(getattr(given, name)), modes, place)
    _check_positive(given.sigma, dips, "sigma", place)
    if not (np.abs(given.visibility) <= _LARGEST_VISIBILITY).all():
        raise InputError(f"{place} must be finite, and about -1 to 1, not in per cent")


def _check_pairs(pairs: np.ndarray, modes: int, place: str) -> None:
    whole = np.issubdtype(pairs.dtype, np.integer)
    if not whole or pairs.min() < 0 or pairs.max() >= modes or (pairs[:, 0] == pairs[:, 1]).any():
        raise InputError(f"{place} needs pairs of different ports from 1 to {modes}")


def _check_shape(values: ArrayLike | None, shape: tuple[int, ...], name: str, place: str) -> None:
    if values is not None and np.shape(values) != shape:
        raise InputError(f"{place}: {name} has the shape {np.shape(values)}, and needs {shape}")


def _check_positive(values: Floats | None, shape: tuple[int, ...], name: str, place: str) -> None:
    _check_shape(values, shape, name, place)
    if values is not None and not (np.isfinite(values) & (np.asarray(values) > 0)).all():
        raise InputError(f"{place} has a value of {name} that is not above zero, or not finite")


def _check_counts(counts: Floats, place: str) -> None:
    if (np.asarray(counts) < 0).any() or (np.asarray(counts) > 1e15).any():
        raise InputError(f"{place}: counts must be from 0 to 1e15")
