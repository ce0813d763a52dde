"""Reading a folder of count tables."""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from lab_driver._types import Floats, Indices
from lab_driver.characterization._measurements import MAX_MODES, Measurements, Scan, Singles
from lab_driver.errors import InputError
from lab_driver.formats._options import DEFAULTS, ReadOptions
from lab_driver.formats._spectrum import as_spectrum, axis_column, read_axis, read_levels
from lab_driver.formats._table import Table
from lab_driver.formats._text import MEGABYTE, PathLike
from lab_driver.optics import Spectrum

MAX_TABLE_BYTES = 500 * MEGABYTE
_MOST_CELLS = 5_000_000
_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx")
_FS_PER_UNIT = {"fs": 1.0, "ps": 1e3, "ns": 1e6, "s": 1e15}
_PORTS = ("input_a", "input_b", "output_a", "output_b")


def read_count_tables(folder: PathLike, *, options: ReadOptions = DEFAULTS) -> Measurements:
    """Read ``singles``, ``coincidences``, ``spectra`` and any calibration from a folder."""
    if not Path(folder).is_dir():
        raise InputError(f"{folder}: not a folder; name the one that holds singles.csv")

    def table(name: str, needed: bool = True) -> Table | None:
        files = [
            file
            for file in sorted(Path(folder).iterdir())
            if file.stem.casefold().removesuffix(".csv") == name
            and file.suffix.lower() in _SUFFIXES
        ]
        if len(files) > 1:
            raise InputError(f"{folder}: holds both {files[0].name} and {files[1].name}; keep one")
        if needed and not files:
            raise InputError(f"{folder}: {name}.csv is missing")
        return Table(files[0], options, max_bytes=MAX_TABLE_BYTES) if files else None

    singles, pairs, lines = table("singles"), table("coincidences"), table("spectra")
    assert singles and pairs and lines
    reference = table("calibration_singles", needed=False)
    reference_pairs = table("calibration_coincidences", needed=reference is not None)
    spectra, by_input = _read_spectra(lines)
    calibration = None
    if reference_pairs:
        reference = reference or table("calibration_singles")
        assert reference
        calibration = _measurements(reference, reference_pairs, spectra[:2], False, 2)
    main = _measurements(singles, pairs, spectra, by_input, None)
    for scan in main.scans:
        if max(scan.sources) >= len(spectra):
            raise InputError(f"{lines.path}: no column input_{max(scan.sources) + 1}")
    return Measurements(main.modes, main.singles, main.scans, spectra, calibration)


def _measurements(
    singles: Table, pairs: Table, spectra: tuple[Spectrum, ...], by_input: bool, modes: int | None
) -> Measurements:
    lit = [_ports(singles, name, modes or MAX_MODES) for name in ("input", "output")]
    ports = [_ports(pairs, name, modes or MAX_MODES) for name in _PORTS]
    counted = max(int(column.max()) for column in lit) + 1
    for name, column in zip(_PORTS, ports, strict=True):
        cause = f"but {Path(singles.path).name} has only {counted} ports"
        pairs.refuse(column >= (modes or counted), pairs.require(name), cause)
    modes = modes or counted
    return Measurements(
        modes, _singles(singles, lit[0], lit[1], modes), _scans(pairs, ports, by_input), spectra
    )


def _ports(table: Table, name: str, most: int) -> Indices:
    column, first = table.require(name), table.options.first_port
    values = table.numbers(column)
    table.refuse(values != np.round(values), column, "but a port is a whole number")
    if first == 1:
        table.refuse(values == 0, column, "but ports count from 1; or else give --first-port 0")
    last = most - 1 + first
    table.refuse(
        (values < first) | (values > last), column, f"but ports run from {first} to {last}"
    )
    return values.astype(np.int64) - first


def _optional(table: Table, *names: str, positive: bool = False) -> Floats | None:
    column = table.find(*names)
    if column is None or table.is_empty(column):
        return None
    values = table.numbers(column)
    table.refuse(values < 0, column, "but cannot be negative")
    table.refuse((values == 0) & positive, column, "but must be above zero")
    return values


def _counts(table: Table) -> Floats:
    column = table.require("counts", "count")
    values = table.numbers(column, counts=True)
    table.refuse(values > 1e15, column, "which is more than can be counted")
    return values


def _labels(*columns: NDArray[np.generic] | None) -> tuple[Indices, Indices]:
    """Number the distinct rows in sorted order; return each row's number, and a row of each."""
    keys = [column for column in columns if column is not None]
    order = np.lexsort(keys[::-1])
    fresh = np.r_[True, np.any([key[order][1:] != key[order][:-1] for key in keys], axis=0)]
    label = np.empty(len(order), dtype=np.int64)
    label[order] = np.cumsum(fresh) - 1
    return label, order[fresh]


def _refuse_repeats(table: Table, what: str, *columns: NDArray[np.generic] | None) -> None:
    label, first = _labels(*columns)
    if len(first) < len(label):
        row = int(np.flatnonzero(first[label] != np.arange(len(label)))[0])
        cause = f"repeats the count of line {table.lines[first[label[row]]]}, with the same {what}"
        raise table.error(table.lines[row], cause)


def _grid(
    table: Table, rows: Indices, columns: Indices, values: Floats, width: int | None = None
) -> Floats:
    shape = (int(rows.max()) + 1, width or int(columns.max()) + 1)
    if shape[0] * shape[1] > _MOST_CELLS:
        raise InputError(f"{table.path}: over the limit of {_MOST_CELLS:,} counts for one input")
    grid = np.full(shape, np.nan)
    grid[rows, columns] = values
    return grid


def _singles(table: Table, inputs: Indices, outputs: Indices, modes: int) -> tuple[Singles, ...]:
    counts, dark = _counts(table), _optional(table, "background")
    column = table.find("repetition")
    repetition = np.zeros(len(counts)) if column is None else table.numbers(column)
    _refuse_repeats(table, "input, output and repetition", inputs, outputs, repetition)
    found = []
    for port in np.unique(inputs).tolist():
        own = inputs == port
        place = (table, _labels(repetition[own])[0], outputs[own])
        background = None if dark is None else _grid(*place, dark[own], modes)
        found.append(Singles(port, _grid(*place, counts[own], modes), background))
    return tuple(found)


def _delays_fs(table: Table) -> Floats:
    named = (unit for unit in _FS_PER_UNIT if table.find(f"delay_{unit}") is not None)
    unit = next(named, table.options.delay_unit)
    column = table.require(f"delay_{unit or 'fs'}", "delay")
    if unit is None:
        raise InputError(
            f"{table.path}: the column {table.label(column)} names no unit; call it delay_fs "
            "or delay_ps, or give --delay-unit"
        )
    values, factor = table.numbers(column), _FS_PER_UNIT[unit]
    table.refuse(np.abs(values) > 1e15 / factor, column, "which is more than a second")
    return values * factor


def _scans(table: Table, ports: list[Indices], by_input: bool) -> tuple[Scan, ...]:
    a, b, i, j = ports
    table.refuse(a == b, table.require("input_b"), "the same as input_a")
    table.refuse(i == j, table.require("output_b"), "the same as output_a")
    i, j = np.minimum(i, j), np.maximum(i, j)
    delay_fs, counts = _delays_fs(table), _counts(table)
    duration, monitor = (
        _optional(table, name, positive=True) for name in ("duration_s", "monitor")
    )
    chance, repetition = _optional(table, "accidentals"), _optional(table, "repetition")
    _refuse_repeats(table, "ports and delay", a, b, i, j, delay_fs, repetition)
    pair = _labels(a, b)[0]
    scans = []
    for rows in np.split(np.argsort(pair, kind="stable"), np.cumsum(np.bincount(pair))[:-1]):
        curve, curve_rows = _labels(i[rows], j[rows])
        settings = (repetition, delay_fs, duration, monitor)
        point, point_rows = _labels(*(None if each is None else each[rows] for each in settings))
        inputs, points = (int(a[rows[0]]), int(b[rows[0]])), rows[point_rows]
        scans.append(
            Scan(
                inputs=inputs,
                sources=inputs if by_input else (0, 1),
                outputs=np.column_stack([i, j])[rows[curve_rows]],
                delay_fs=delay_fs[points],
                counts=_grid(table, curve, point, counts[rows]),
                duration_s=None if duration is None else duration[points],
                accidentals=None if chance is None else _grid(table, curve, point, chance[rows]),
                monitor=None if monitor is None else monitor[points],
            )
        )
    return tuple(scans)


def _read_spectra(table: Table) -> tuple[tuple[Spectrum, ...], bool]:
    """Return the spectra, and whether there is one for each input."""
    wavelength_nm, density = read_axis(table, axis_column(table))
    keys = [re.sub(r"_(dbm?|counts|a_?u)$", "", key).replace("_", "") for key in table.keys]
    names = ["sourcea", "sourceb"]
    by_input = not set(names) <= set(keys)
    if by_input:
        first = 0 if "input0" in keys and table.options.first_port == 0 else 1
        numbers = [int(key[5:]) for key in keys if re.fullmatch(r"input\d{1,3}", key)]
        names = [f"input{number}" for number in range(first, max([*numbers, first + 1]) + 1)]
        if "input0" in keys and first:
            raise InputError(f"{table.path}: ports count from 1; or else give --first-port 0")
    spectra = []
    for name in names:
        if keys.count(name) != 1:
            raise InputError(
                f"{table.path}: needs the columns source_a and source_b, or input_1, input_2, ... "
                f"each once; {table.describe_columns()}"
            )
        levels = density * read_levels(table, keys.index(name), gaps=True)
        known = np.isfinite(levels)
        if not (levels[known] > 0).any():
            raise InputError(f"{table.path}: {table.label(keys.index(name))} holds no light")
        spectra.append(as_spectrum(table, wavelength_nm[known], levels[known]))
    return tuple(spectra), by_input
