"""Measured Hong-Ou-Mandel scans."""

from __future__ import annotations

import re
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from lab_driver._brief import brief_repr
from lab_driver._types import Floats
from lab_driver.formats import _columns
from lab_driver.formats._curves import first_curve, without_empty_end
from lab_driver.formats._layout import column_key
from lab_driver.formats._options import DEFAULTS, ReadOptions
from lab_driver.formats._table import Table, too_few_rows
from lab_driver.formats._text import PathLike, tell, warn

_POSITION = re.compile(
    r"(^|_)pos|position|delay|stage|tau|τ|verz|retard|dist|path|motor|mirror|piezo|displace|travel|"
    r"^[xz](_|$)"
)
_AXIS_UNIT = re.compile(r"(^|_)(mm|um|nm|cm|fs|ps|microns?|steps)(_|$)")
_BOOKKEEPING = re.compile(
    r"^(t|n|i|no|nr|num|id|pt|point|row|step|sample|seq_?num|unnamed_\d+)(_(s|ms|sec|min|no))?$|"
    r"time|zeit|elapsed|epoch|^seconds?$|date|index|duration|dwell|exposure|window|temp"
)
_SECOND_READING = re.compile(r"set_?p|target|command|demand|nominal")
_COINCIDENCES = re.compile(r"co[iï]n[cz]|koinz|pair|(^|_)cc(_|$)")
_COUNTS = re.compile(r"count|rate|cps|signal|intens")
_UNCERTAINTY = re.compile(r"acci|err|sigma|std")
_NOT_COINCIDENCES = re.compile(
    r"single|note|comment|monitor|^(ch|channel|det|detector)_?\d(_|$)|^$"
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

    Parameters
    ----------
    path : path
    position, counts : str or int, optional
        The columns, by name or counted from 1. By default each is found by its name, its unit and
        its values; if two columns would do, the file is refused.
    options : ReadOptions
        Settles what the file leaves open, such as a unit or the decimal mark.

    Returns
    -------
    DipScan
        Its ``position`` and ``counts`` have the shape (points,). Positions stay in the file's
        ``unit``. `lab_driver.characterization.fit_dip` fits them.

    Examples
    --------
    >>> from pathlib import Path
    >>> rows = [f"{50 * k},{1000 - 900 // (1 + k**4)}" for k in range(-5, 6)]
    >>> _ = Path("dip.csv").write_text("\\n".join(["delay_fs,coincidences", *rows]))
    >>> scan = read_dip("dip.csv")
    >>> scan.unit, scan.position.shape, int(scan.counts.min())
    ('fs', (11,), 100)
    """
    table = first_curve(path, options, sweeps_add_up=True)
    axis, column = _choose(table, position, counts)
    table = without_empty_end(table, axis, column)
    table.take_mark_as_decimal(axis)
    where, values = table.numbers(axis), table.numbers(column, counts=True)
    junk = _junk(table, axis, column, where, values)
    table.refuse((np.abs(where) > 1e30) & ~junk, axis, "which is too large")
    table.refuse((values > 1e30) & ~junk, column, "which is too large")
    if len(np.unique(where[~junk])) < _FEWEST_POINTS:
        raise too_few_rows(table, _FEWEST_POINTS, "a dip")
    stated = [line for line in table.preamble[::-1] if "position" in line.lower()]
    # A header that is taken whole would lend the unit of another column.
    named = table.keys[axis : axis + 1] + [
        re.split("position", line, maxsplit=1, flags=re.I)[1][:12] for line in stated
    ]
    units = (_UNIT.search(f"_{column_key(text)}_") for text in named)
    unit = next((found[1] for found in units if found), None)
    table.used_as(axis, f"the position in {unit}" if unit else "the position")
    table.used_as(column, "the coincidences")
    tell(path, table.reading())
    return DipScan(where[~junk], values[~junk], unit, tuple(table.lines[junk].tolist()))


def _choose(table: Table, position: str | int | None, counts: str | int | None) -> tuple[int, int]:
    axis = None if position is None else table.choose(position, "--position")
    column = None if counts is None else table.choose(counts, "--counts")
    numeric = table.numeric_columns
    if any("qucr" in line.lower() for line in table.preamble) and len(numeric) > _QUCR_COINCIDENCES:
        own = numeric[0], numeric[_QUCR_COINCIDENCES]
        return own[0] if axis is None else axis, own[1] if column is None else column
    values = _columns.samples(table)
    if axis is None:
        axis = _position_column(table, values, column)
    return axis, _coincidence_column(table, values, axis) if column is None else column


def _named(table: Table, *patterns: re.Pattern[str]) -> set[int]:
    return {n for n, key in enumerate(table.keys) if any(each.search(key) for each in patterns)}


def _bookkeeping(table: Table, values: dict[int, Floats]) -> set[int]:
    """Return the columns that number the rows or tell the time."""
    found = {n for n in values if _columns.is_index(values[n]) or _columns.is_clock(values[n])}
    return (found | _named(table, _BOOKKEEPING)) - _named(table, _POSITION, _AXIS_UNIT)


def _position_column(table: Table, values: dict[int, Floats], counts: int | None) -> int:
    measured = _named(table, _COINCIDENCES, _UNCERTAINTY) | {counts}
    measured |= _named(table, _COUNTS) - _named(table, _POSITION)
    named = _named(table, _POSITION, _AXIS_UNIT) - measured
    moving = [n for n in values if n not in measured and not _columns.is_constant(values[n])]
    if not named & set(values) and (spoilt := _named(table, _POSITION) - measured):
        return min(spoilt)  # It holds no numbers, which is refused, and not passed over.
    if counts is not None and (beside := [n for n in named & set(moving) if n < counts]):
        return max(beside)
    swept = {n for n in moving if _columns.is_swept(values[n])}
    bookkeeping = _bookkeeping(table, values)
    found = [n for n in moving if n in named or n in swept] or moving
    found = _columns.narrowed(found, named, set(moving) - bookkeeping, swept)
    if len(values) == 2:
        found = _columns.narrowed(found, {n for n in found if _columns.is_stepped(values[n])})
    if named >= set(found) and all(_columns.agree(values[found[0]], values[n]) for n in found):
        # A stage's target and its readback, or its position and the delay worked out from it.
        first_hand = set(found) - _named(table, _SECOND_READING)
        found = _columns.narrowed(found, first_hand, _named(table, _AXIS_UNIT))[:1]
    if not found and len(values) == 2:
        found = [n for n in values if n != counts][:1]
    axis = _columns.only(table, found, "the positions", "--position")
    if axis in bookkeeping:
        warn(
            f"{table.path}: {table.label(axis)} looks like a clock or a row number, and was taken "
            "for the position since no other column can be; if one is, name it with --position"
        )
    return axis


def _coincidence_column(table: Table, values: dict[int, Floats], axis: int) -> int:
    others = [n for n in values if n != axis]
    twins = [n for n in others if table.names and table.keys[n] == table.keys[axis]]
    if twins:  # Curves side by side, each with its own axis.
        others = [n for n in others if axis < n < min([k for k in twins if k > axis] or [n + 1])]
    certain = _named(table, _COINCIDENCES) - _named(table, _UNCERTAINTY, _BOOKKEEPING) - {axis}
    if certain and not certain & set(values):
        return min(certain)  # It holds no numbers, which is refused, and not passed over.
    others = [n for n in others if n in certain or not _ticks_along(values[n])]
    if len(others) > 1:
        wrong = _named(table, _NOT_COINCIDENCES, _UNCERTAINTY, _POSITION, _AXIS_UNIT)
        wrong |= _bookkeeping(table, values)
        wrong |= {
            n for n in others if _columns.is_constant(values[n]) or _columns.is_swept(values[n])
        }
        others = [n for n in others if n in certain] or [n for n in others if n not in wrong]
        others = _columns.narrowed(others, _named(table, _COUNTS))
    return _columns.only(table, others, "the coincidences", "--counts")


def _ticks_along(values: Floats) -> bool:
    """Return whether the values only rise, and evenly, as a clock does and no dip can."""
    return _columns.is_stepped(values) and bool((np.diff(values) > 0).all())


def _junk(table: Table, axis: int, column: int, where: Floats, values: Floats) -> NDArray[np.bool_]:
    """Find what an aborted scan leaves: unwritten memory, and rows in which nothing was counted."""
    size = np.abs(where)
    junk = ((where != 0) & (size < 1e-100)) | ((size > 1e30) & (values == 0))
    last_counted = np.flatnonzero(values).max(initial=-1)
    zeros = (where == 0) & (np.arange(len(where)) > last_counted)
    junk |= zeros & (zeros.sum() > 1)
    others = set(table.numeric_columns) - {axis, column} - _named(table, _UNCERTAINTY)
    if others and (empty := (values == 0) & ~junk).any() and last_counted >= 0:
        counted = values > 0
        clicks = np.nan_to_num([table.roughly(n) for n in sorted(others)])
        lit = np.median(clicks[:, counted], axis=1) > 10 * max(np.median(values[counted]), 1)
        junk |= empty & (clicks[lit] == 0).all(axis=0) & lit.any()
    return junk
