"""Measured Hong-Ou-Mandel scans."""

from __future__ import annotations

import re
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from lab_driver._brief import brief_repr
from lab_driver.errors import InputError
from lab_driver.formats._options import DEFAULTS, ReadOptions
from lab_driver.formats._rows import column_key
from lab_driver.formats._table import Table, too_few_rows
from lab_driver.formats._text import PathLike

_POSITION = re.compile(r"pos|delay|stage|tau|τ|verz|retard|dist|path|^[xzt](_|$)")
_COINCIDENCES = re.compile(r"co[iï]n[cz]|koinz|pair|(^|_)cc(_|$)")
_NOT_COINCIDENCES = re.compile(
    r"single|acci|err|sigma|std|time|dur|note|comment|index|^(ch|channel|det|detector)_?\d(_|$)|^$"
)
_UNIT = re.compile(r"_(mm|um|nm|cm|m|fs|ps|ns|s|steps?)_")
_QUCR_COINCIDENCES = 5
_FEWEST_POINTS = 5


@dataclass(frozen=True, eq=False)
class DipScan:
    """One curve as a file holds it.

    Attributes
    ----------
    position, counts : ndarray
    unit : str or None
        That of the positions, if the file names it.
    dropped_lines : tuple of int
        The lines of the file that held junk.
    """

    position: NDArray[np.float64]
    counts: NDArray[np.float64]
    unit: str | None
    dropped_lines: tuple[int, ...]

    __repr__ = brief_repr


def read_dip(
    path: PathLike,
    *,
    position: str | int | None = None,
    counts: str | int | None = None,
    options: ReadOptions = DEFAULTS,
) -> DipScan:
    """Read coincidences against position or delay.

    ``position`` and ``counts`` choose the columns, by name or counted from 1.
    """
    table = Table(path, options)
    keys, numeric = table.keys or [""] * table.width, table.numeric_columns
    # A column of positions that holds no numbers is refused, and never passed over for another.
    named_axes = [n for n in (*numeric, *range(table.width)) if _POSITION.search(keys[n])]
    axis = (named_axes or numeric)[0]
    if position is not None:
        axis = table.choose(position, "--position")
    others = [n for n in numeric if n != axis]
    column = (
        _coincidence_column(table, others) if counts is None else table.choose(counts, "--counts")
    )
    table.take_mark_as_decimal(axis)
    where, values = table.numbers(axis), table.numbers(column, counts=True)
    table.refuse(np.abs(where) > 1e30, axis, "which is too large")
    table.refuse(values > 1e30, column, "which is too large")
    # An aborted scan leaves unwritten memory, or rows in which not even a single was counted.
    junk = (where != 0) & (np.abs(where) < 1e-300)
    singles = [n for n in others if n != column and not re.search("acci|err|sigma|std", keys[n])]
    if singles:
        clicks = np.column_stack([_lenient(table, n) for n in singles])
        lit = (np.median(clicks, axis=0) > 10 * max(np.median(values), 1)).nonzero()[0]
        junk |= (values == 0) & (clicks[:, lit] == 0).all(axis=1) & bool(len(lit))
    if len(np.unique(where[~junk])) < _FEWEST_POINTS:
        raise too_few_rows(table, _FEWEST_POINTS, "a dip")
    named = [keys[axis], *(line for line in table.preamble[::-1] if "position" in line.lower())]
    units = (_UNIT.search(f"_{column_key(text)}_") for text in named)
    unit = next((found[1] for found in units if found), None)
    return DipScan(where[~junk], values[~junk], unit, tuple(table.lines[junk].tolist()))


def _lenient(table: Table, column: int) -> NDArray[np.float64]:
    try:
        return table.numbers(column, gaps=True)
    except InputError:
        return np.zeros(len(table.lines))


def _coincidence_column(table: Table, others: list[int]) -> int:
    if any("qucr" in line.lower() for line in table.preamble) and len(others) > _QUCR_COINCIDENCES:
        return table.numeric_columns[_QUCR_COINCIDENCES]
    if table.names and len(others) > 1:
        others = [n for n in others if not _NOT_COINCIDENCES.search(table.keys[n])]
        for pattern in (_COINCIDENCES, re.compile("count")):
            others = [n for n in others if pattern.search(table.keys[n])] or others
    if len(others) != 1:
        raise InputError(
            f"{table.path}: cannot tell which column holds the coincidences; name it with "
            f"--counts ({table.describe_columns()})"
        )
    return others[0]
