"""The rows of one count table, gathered into singles, scans or visibilities."""

from __future__ import annotations

from typing import Literal

import numpy as np
from numpy.typing import NDArray

from lab_driver._types import Floats, Indices
from lab_driver.characterization import Scan, Singles, Visibilities
from lab_driver.errors import InputError
from lab_driver.formats._table import Table
from lab_driver.formats._text import warn
from lab_driver.optics._internal import LIGHT_NM_PER_FS

PAIR_PORTS = ("input_a", "input_b", "output_a", "output_b")
FS_PER_MM = 1e6 / LIGHT_NM_PER_FS

_MOST_CELLS = 5_000_000
_FS_PER_UNIT = {"fs": 1.0, "ps": 1e3, "ns": 1e6, "s": 1e15}
_MM_PER_UNIT = {"mm": 1.0, "um": 1e-3, "m": 1e3}
# Noise can lift a visibility a little above 1, but not this far.
_HIGHEST_VISIBILITY = 1.5


def read_ports(table: Table, name: str, most: int) -> Indices:
    """Return a column of ports, counted from 0."""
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


def _groups(*columns: NDArray[np.generic] | None) -> list[Indices]:
    """Return the rows that agree in all these columns, group by group."""
    label = _labels(*columns)[0]
    return np.split(np.argsort(label, kind="stable"), np.cumsum(np.bincount(label))[:-1])


def _numbers_if_any(table: Table, name: str) -> Floats | None:
    column = table.find(name)
    return None if column is None or table.is_empty(column) else table.numbers(column)


def _detector_columns(table: Table, *names: str) -> list[Indices]:
    """Return the numbers of the detectors that the rows name, or nothing."""
    found = []
    for name in names:
        column = table.find(name)
        # A make under this heading is a remark.
        if column is None or table.is_empty(column) or column not in table.numeric_columns:
            return []
        values = table.numbers(column)
        wrong = (values != np.round(values)) | (values < 0) | (values > 999)
        table.refuse(wrong, column, "but a detector is a whole number from 0 to 999")
        found.append(values.astype(np.int64))
    return found


def _placed(
    table: Table, rows: Indices, outputs: list[Indices], detectors: list[Indices], modes: int
) -> Indices | None:
    """Return which detector stood at each output while these rows were counted."""
    if not detectors:
        return None
    ports, which = (np.column_stack(each)[rows].ravel() for each in (outputs, detectors))
    standing, place = np.full(modes, -1), np.full(which.max() + 1, -1)
    standing[ports[::-1]], place[which[::-1]] = which[::-1], ports[::-1]
    if (moved := (standing[ports] != which) | (place[which] != ports)).any():
        raise table.error(
            table.lines[rows[moved.argmax() // len(outputs)]],
            "a detector has moved since an earlier row; number each arrangement of the detectors "
            "in a column called placement",
        )
    return standing


def _light(table: Table) -> tuple[Floats, bool]:
    """Return the singles' values, and whether they are powers."""
    powers = [place for place, key in enumerate(table.keys) if key.split("_")[0] == "power"]
    if table.find("counts", "count") is not None or not powers:
        return _counts(table), False
    if len(powers) > 1:
        raise InputError(f"{table.path}: keep one column of power; {table.describe_columns()}")
    values = table.numbers(powers[0])
    table.refuse(values < 0, powers[0], "but a power is linear and cannot be negative")
    if table.keys[powers[0]].endswith(("_db", "_dbm")):
        raise InputError(f"{table.path}: {table.label(powers[0])} must be linear, not in decibels")
    return values, True


def read_singles(table: Table, ports: list[Indices], modes: int) -> tuple[Singles, ...]:
    """Return the singles of each input and placement."""
    inputs, outputs = ports
    (counts, power), dark = _light(table), _optional(table, "background")
    duration = _optional(table, "duration_s", positive=True)
    repetition, placement = (_numbers_if_any(table, name) for name in ("repetition", "placement"))
    if repetition is None:
        repetition = np.zeros(len(counts))
    detectors = _detector_columns(table, "detector")
    _refuse_repeats(table, "input, output and repetition", inputs, outputs, repetition, placement)
    found = []
    for rows in _groups(inputs, placement):
        label, first = _labels(repetition[rows])
        place, times = (table, label, outputs[rows]), None
        if duration is not None:
            times, unlike = duration[rows[first]], np.zeros(len(counts), dtype=bool)
            unlike[rows] = duration[rows] != times[label]
            cause = "but the outputs of one input and repetition are counted together, for one time"
            table.refuse(unlike, table.require("duration_s"), cause)
        found.append(
            Singles(
                input=int(inputs[rows[0]]),
                counts=_grid(*place, counts[rows], modes),
                background=None if dark is None else _grid(*place, dark[rows], modes),
                duration_s=times,
                power=power,
                detectors=_placed(table, rows, [outputs], detectors, modes),
            )
        )
    return tuple(found)


def _axis(table: Table) -> tuple[Literal["delay", "position", "centre"], Floats]:
    """Return what the scans were taken against, and its values in fs."""
    named = (unit for unit in _FS_PER_UNIT if table.find(f"delay_{unit}") is not None)
    unit = next(named, table.options.delay_unit)
    if (column := table.find(f"delay_{unit or 'fs'}", "delay")) is not None:
        if unit is None:
            raise InputError(
                f"{table.path}: the column {table.label(column)} names no unit; call it delay_fs "
                "or delay_ps, or give --delay-unit"
            )
        if (given := table.options.delay_unit or unit) != unit:
            warn(f"{table.path}: the delays are labelled {unit}, and read in {given} as you asked")
        table.used_as(column, f"the delay in {given}")
        return "delay", _in_fs(table, column, _FS_PER_UNIT[given])
    for unit, factor in _MM_PER_UNIT.items():
        if (column := table.find(f"position_{unit}")) is not None:
            return "position", _in_fs(table, column, factor * FS_PER_MM)
    for column, key in enumerate(table.keys):
        if key.startswith(("delay", "pos", "stage", "tau")):
            raise InputError(
                f"{table.path}: the column {table.label(column)} looks like the scans' axis; "
                "call it delay_fs, delay_ps or position_mm"
            )
    return "centre", np.zeros(len(table.lines))


def _in_fs(table: Table, column: int, factor: float) -> Floats:
    values = table.numbers(column)
    table.refuse(np.abs(values) > 1e15 / factor, column, "which is more than a second of delay")
    return values * factor


def _refuse_equal_ports(table: Table, ports: list[Indices]) -> None:
    table.refuse(ports[0] == ports[1], table.require("input_b"), "the same as input_a")
    table.refuse(ports[2] == ports[3], table.require("output_b"), "the same as output_a")


def _together(table: Table, groups: list[Indices]) -> list[bool]:
    """Return whether the curves of each scan were counted at the same time."""
    if (values := _numbers_if_any(table, "together")) is None:
        return [True] * len(groups)
    column, unlike = table.require("together"), np.zeros(len(values), dtype=bool)
    table.refuse(~np.isin(values, (0, 1)), column, "but must be 1 for yes or 0 for no")
    for rows in groups:
        unlike[rows] = values[rows] != values[rows[0]]
    table.refuse(unlike, column, "unlike an earlier row of the same inputs")
    return [bool(values[rows[0]]) for rows in groups]


def read_scans(table: Table, ports: list[Indices], modes: int) -> tuple[Scan, ...]:
    """Return the scan of each pair of inputs and placement, fed by a movable pair."""
    _refuse_equal_ports(table, ports)
    a, b, i, j = *ports[:2], np.minimum(*ports[2:]), np.maximum(*ports[2:])
    (axis, delay_fs), counts = _axis(table), _counts(table)
    duration, monitor = (
        _optional(table, name, positive=True) for name in ("duration_s", "monitor")
    )
    chance, repetition = _optional(table, "accidentals"), _optional(table, "repetition")
    placement = _numbers_if_any(table, "placement")
    detectors = _detector_columns(table, "detector_a", "detector_b")
    same = f"ports and {axis}"
    if axis == "centre":
        same = "ports; a scan needs a column delay_fs, delay_ps or position_mm"
    _refuse_repeats(table, same, a, b, i, j, delay_fs, repetition, placement)
    scans, groups = [], _groups(a, b, placement)
    for rows, together in zip(groups, _together(table, groups), strict=True):
        curve, curve_rows = _labels(i[rows], j[rows])
        settings = (repetition, delay_fs, duration, monitor)
        point, point_rows = _labels(*(None if each is None else each[rows] for each in settings))
        points = rows[point_rows]
        scans.append(
            Scan(
                inputs=(int(a[rows[0]]), int(b[rows[0]])),
                sources=(0, 1),
                outputs=np.column_stack([i[rows[curve_rows]], j[rows[curve_rows]]]),
                delay_fs=delay_fs[points],
                counts=_grid(table, curve, point, counts[rows]),
                duration_s=None if duration is None else duration[points],
                accidentals=None if chance is None else _grid(table, curve, point, chance[rows]),
                monitor=None if monitor is None else monitor[points],
                together=together,
                axis=axis,
                detectors=_placed(table, rows, ports[2:], detectors, modes),
            )
        )
    return tuple(scans)


def read_visibilities(table: Table, ports: list[Indices]) -> Visibilities:
    """Return the depths of dips, in the order of their ports."""
    _refuse_equal_ports(table, ports)
    a, b, i, j = *ports[:2], np.minimum(*ports[2:]), np.maximum(*ports[2:])
    column = table.require("visibility")
    values, sigma = table.numbers(column), _optional(table, "sigma", positive=True)
    cause = "but a visibility is (C - Q) / C, a fraction and not a percentage"
    table.refuse((values > _HIGHEST_VISIBILITY) | (values < -10), column, cause)
    keys = (a, b, i, j, _optional(table, "repetition"))
    _refuse_repeats(table, "ports", *keys)
    order = _labels(*keys)[1]
    inputs, outputs = np.column_stack([a, b])[order], np.column_stack([i, j])[order]
    return Visibilities(inputs, outputs, values[order], None if sigma is None else sigma[order])
