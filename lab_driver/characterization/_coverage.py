"""Whether measurements are well formed, and whether they are enough to fix the matrix."""

import itertools

import numpy as np
from numpy.typing import NDArray

from lab_driver._types import Floats
from lab_driver.characterization._measurements import MAX_MODES, Measurements
from lab_driver.characterization._start import gauge_entries, loop_entries
from lab_driver.errors import InputError

_FAINT = 0.03


def listed(items: list[str], most: int = 6) -> str:
    """Return the first few items, for a message."""
    more = f" and {len(items) - most} more" if len(items) > most else ""
    return "; ".join(items[:most]) + more


def validate(measurements: Measurements) -> None:
    """Refuse arrays that do not fit together, and counts that cannot be."""
    modes = measurements.modes
    if not 2 <= modes <= MAX_MODES:
        raise InputError(f"the number of ports must be from 2 to {MAX_MODES}, not {modes}")
    for singles in measurements.singles:
        place = f"the singles of input {singles.input + 1}"
        if not 0 <= singles.input < modes or np.shape(singles.counts)[1:] != (modes,):
            raise InputError(f"{place} do not fit {modes} ports")
        _check_counts(singles.counts, place)
    for scan in measurements.scans:
        (a, b), outputs = scan.inputs, np.asarray(scan.outputs)
        place = f"the scan of inputs {a + 1},{b + 1}"
        pairs = np.vstack([outputs.reshape(-1, 2), [a, b]])
        if pairs.min() < 0 or pairs.max() >= modes or (pairs[:, 0] == pairs[:, 1]).any():
            raise InputError(f"{place} needs pairs of different ports from 1 to {modes}")
        if np.shape(scan.counts) != (len(outputs), len(scan.delay_fs)) or not scan.counts.size:
            raise InputError(f"{place} needs a count for each pair of outputs at each delay")
        if not np.isfinite(scan.delay_fs).all():
            raise InputError(f"{place} has a delay that is not finite")
        if any(v is not None and not (v > 0).all() for v in (scan.duration_s, scan.monitor)):
            raise InputError(f"{place} has a duration or a monitor count that is not above zero")
        if max(scan.sources) >= len(measurements.spectra):
            raise InputError(f"the spectrum of source {max(scan.sources) + 1} is missing")
        _check_counts(scan.counts, place)


def _check_counts(counts: Floats, place: str) -> None:
    if (counts < 0).any() or (counts > 1e15).any():
        raise InputError(f"{place}: counts must be from 0 to 1e15")


def require_singles(table: Floats, spare: bool) -> None:
    """Name the singles that are missing. With ``spare``, unitarity may stand in for one input's."""
    missing = np.isnan(table)
    lacking = np.flatnonzero(missing.any(axis=0))
    if len(lacking) > spare and (
        missing.sum(axis=0).max() > 1 or missing.sum(axis=1).max() > 1 or not spare
    ):
        names = [
            f"input {j + 1}"
            + ("" if missing[:, j].all() else f" at output {np.flatnonzero(missing[:, j])[0] + 1}")
            for j in lacking
        ]
        raise InputError(f"the singles are missing for {listed(names)}")
    for axis, what in ((0, "from input"), (1, "at output")):
        dark = np.flatnonzero((np.nansum(table, axis=axis) <= 0) & ~missing.all(axis=axis))
        if len(dark):
            raise InputError(f"the singles show no light {what} {dark[0] + 1}")


def _open_entries(amplitude: Floats, entries: NDArray[np.int64]) -> NDArray[np.bool_]:
    """Return the entries whose phases neither the curves nor orthogonality reach."""
    modes = len(amplitude)
    lit = amplitude.ravel() > _FAINT
    entries = entries[lit[entries].all(axis=1)]
    known = ~lit
    known[gauge_entries(amplitude, entries, np.ones(len(entries)))] = True
    square = known.reshape(modes, modes)
    while True:
        before = known.sum()
        known[entries[(~known[entries]).sum(axis=1) == 1]] = True
        for view in (square, square.T):
            # Each whole column gives two real equations for the phases of another.
            whole, gaps = view.all(axis=0).sum(), (~view).sum(axis=0)
            view[:, (gaps <= whole + 1) & (gaps < 2 * whole)] = True
        if known.sum() == before:
            return ~square


def require_scans(measurements: Measurements, amplitude: Floats) -> None:
    """Name the curves that are missing, if those at hand leave phases open."""
    modes = measurements.modes
    none = np.zeros((0, 4), dtype=np.int64)
    entries = np.concatenate(
        [none, *(loop_entries(modes, s.inputs, np.asarray(s.outputs)) for s in measurements.scans)]
    )
    if not _open_entries(np.ones((modes, modes)), entries).any():
        return
    unknown = _open_entries(amplitude, entries)
    if not unknown.any():
        return
    have = {
        (*sorted(scan.inputs), *sorted(outputs))
        for scan in measurements.scans
        for outputs in np.asarray(scan.outputs).tolist()
    }
    hub = int(np.bincount(entries.ravel() % modes, minlength=modes).argmax())
    wanted = []
    for column in np.flatnonzero(unknown.any(axis=0)).tolist():
        overlap = (amplitude**2).T @ amplitude[:, column] ** 2
        overlap[hub] *= 10
        overlap[column] = -1
        a, b = sorted((column, int(overlap.argmax())))
        absent = [
            f"{i + 1},{j + 1}"
            for i, j in itertools.combinations(range(modes), 2)
            if (a, b, i, j) not in have and unknown[[i, j], column].any()
        ]
        whole = not any(key[:2] == (a, b) for key in have)
        if absent:
            outputs = "all outputs" if whole else f"outputs {' / '.join(absent[:4])}"
            wanted.append(f"inputs {a + 1},{b + 1} at {outputs}")
    if wanted:
        raise InputError(
            "these curves do not determine the matrix; coincidences are missing for "
            + listed(list(dict.fromkeys(wanted)))
        )
