"""Writing count tables, and other CSV files."""

from __future__ import annotations

import csv
import itertools
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from lab_driver.characterization import Measurements, Scan, Singles, Visibilities
from lab_driver.errors import InputError
from lab_driver.formats._count_rows import FS_PER_MM, PAIR_PORTS
from lab_driver.formats._new_file import new_files
from lab_driver.formats._text import PathLike, warn


def _cell(value: object) -> object:
    if isinstance(value, float):
        return "" if value != value else int(value) if value.is_integer() else value
    # A spreadsheet would run such text as a formula.
    is_formula = isinstance(value, str) and value.lstrip()[:1] in tuple("=+-@")
    return f"'{value}" if is_formula else value


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Iterable[object]]) -> None:
    """Write a table in which numbers keep every digit and text stays text."""
    with path.open("w", encoding="utf-8", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows(map(_cell, row) for row in (header, *rows))


def write_count_tables(measurements: Measurements, folder: PathLike) -> Path:
    """Write the CSV files that `read_count_tables` reads; none for what was not measured.

    Returns
    -------
    Path
        The new folder. Ports count from 1 in its files.

    Examples
    --------
    >>> from lab_driver.simulators import simulate_counts
    >>> folder = write_count_tables(simulate_counts(read_matrix("haar:3:1"), seed=0), "tables")
    >>> read_count_tables(folder).modes
    3
    """
    if measurements.internal > 1:
        raise InputError("count tables cannot say how the waveplates stood; export to .nxs instead")
    with new_files(folder) as scratch:
        for prefix, each in (("", measurements), ("calibration_", measurements.calibration)):
            if each and each.singles:
                _write_singles(each.singles, scratch / f"{prefix}singles.csv")
            if each and each.scans:
                _write_scans(each.scans, scratch / f"{prefix}coincidences.csv")
        if measurements.visibilities:
            _write_visibilities(measurements.visibilities, scratch / "visibilities.csv")
        if measurements.spectra:
            _write_spectra(measurements, scratch / "spectra.csv")
    return Path(folder)


def _write_blocks(path: Path, blocks: list[dict[str, Any]]) -> None:
    """Write blocks of named columns one below the other, less any column that one lacks."""
    header = [name for name in blocks[0] if all(block[name] is not None for block in blocks)]
    for name in blocks[0]:
        if name not in header and any(block[name] is not None for block in blocks):
            warn(f"{path.name}: {name} is known for only some of the counts, and was left out")
    columns = ([block[name] for name in header] for block in blocks)
    tables = (np.column_stack(np.broadcast_arrays(*each)) for each in columns)
    write_csv(path, header, (row for table in tables for row in table.astype(float).tolist()))


def _placements(inputs: Sequence[object]) -> Sequence[int | None]:
    """Number the visits to each input, or pair of inputs, if any has more than one."""
    if len(set(inputs)) == len(inputs):
        return [None] * len(inputs)
    return _visits(inputs)


def _visits(values: Iterable[object]) -> list[int]:
    """Return, for each value, how often it has come so far."""
    counters: defaultdict[object, Iterator[int]] = defaultdict(lambda: itertools.count(1))
    return [next(counters[value]) for value in values]


def _at(values: Any, place: Any) -> Any:
    return None if values is None else np.asarray(values)[place]


def _write_singles(all_singles: Sequence[Singles], path: Path) -> None:
    if len({singles.power for singles in all_singles}) > 1:
        raise InputError("one table cannot hold singles as both counts and powers; use NeXus")
    with_dark = any(singles.background is not None for singles in all_singles)
    blocks = []
    placements = _placements([singles.input for singles in all_singles])
    for singles, placement in zip(all_singles, placements, strict=True):
        repetition, output = cells = np.nonzero(np.isfinite(singles.counts))
        dark = 0 * singles.counts if singles.background is None else singles.background
        blocks.append(
            {
                "input": singles.input + 1,
                "output": output + 1,
                "repetition": repetition + 1,
                "power" if singles.power else "counts": singles.counts[cells],
                "background": dark[cells] if with_dark else None,
                "duration_s": _at(singles.duration_s, repetition),
                "placement": placement,
                "detector": _at(singles.detectors, output),
            }
        )
    _write_blocks(path, blocks)


def _write_scans(scans: Sequence[Scan], path: Path) -> None:
    if len({scan.axis for scan in scans}) > 1:
        raise InputError("one table cannot hold scans against different axes; use NeXus")
    visits = [_visits(scan.delay_fs.tolist()) for scan in scans]
    repeated = any(max(each, default=1) > 1 for each in visits)
    all_together = all(scan.together for scan in scans)
    with_accidentals = any(scan.accidentals is not None for scan in scans)
    blocks = []
    placements = _placements([scan.inputs for scan in scans])
    for scan, repetitions, placement in zip(scans, visits, placements, strict=True):
        curve, point = cells = np.nonzero(np.isfinite(scan.counts))
        outputs, delay_fs = np.asarray(scan.outputs)[curve].T, scan.delay_fs[point]
        accidentals = 0.0 if scan.accidentals is None else scan.accidentals
        accidentals = np.broadcast_to(accidentals, scan.counts.shape)
        blocks.append(
            dict(zip(PAIR_PORTS, (*np.add(scan.inputs, 1), *(outputs + 1)), strict=True))
            | {
                "delay_fs": delay_fs if scan.axis == "delay" else None,
                "position_mm": (delay_fs / FS_PER_MM).round(12)
                if scan.axis == "position"
                else None,
                "counts": scan.counts[cells],
                "duration_s": _at(scan.duration_s, point),
                "accidentals": accidentals[cells] if with_accidentals else None,
                "monitor": _at(scan.monitor, point),
                "repetition": _at(repetitions, point) if repeated else None,
                "together": None if all_together else scan.together,
                "placement": placement,
                "detector_a": _at(scan.detectors, outputs[0]),
                "detector_b": _at(scan.detectors, outputs[1]),
            }
        )
    _write_blocks(path, blocks)


def _write_visibilities(dips: Visibilities, path: Path) -> None:
    ports = np.column_stack([dips.inputs, np.sort(dips.outputs)]) + 1
    visits = _visits(map(tuple, ports.tolist()))
    block: dict[str, Any] = dict(zip(PAIR_PORTS, ports.T, strict=True))
    block |= {"visibility": dips.visibility, "sigma": dips.sigma}
    _write_blocks(path, [block | {"repetition": visits if max(visits, default=1) > 1 else None}])


def _write_spectra(measurements: Measurements, path: Path) -> None:
    spectra, scans = measurements.spectra, measurements.scans
    fed = sorted({pair for scan in scans for pair in zip(scan.inputs, scan.sources, strict=True)})
    fixed = len(fed) == len(dict(fed)) == len({source for _, source in fed})
    if len(spectra) > 2 and all(port == source for port, source in fed):
        names = [f"input_{port + 1}" for port in range(len(spectra))]
    elif fixed and any(scan.sources != (0, 1) for scan in scans):
        names = [f"input_{port + 1}" for port, _ in fed]
        spectra = tuple(spectra[source] for _, source in fed)
    else:
        spectra, names = spectra[:2], ["source_a", "source_b"][: len(spectra)]
    axis = np.unique(np.concatenate([[], *(spectrum.wavelength_nm for spectrum in spectra)]))
    table = np.full((len(axis), 1 + len(spectra)), np.nan)
    table[:, 0] = axis
    for column, spectrum in enumerate(spectra, 1):
        table[np.searchsorted(axis, spectrum.wavelength_nm), column] = spectrum.intensity
    write_csv(path, ["wavelength_nm", *names], table.tolist())
