"""Files that hold several curves, one below the other or side by side."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from lab_driver.formats._options import ReadOptions
from lab_driver.formats._rows import Gap
from lab_driver.formats._table import Table
from lab_driver.formats._text import PathLike, shown, warn

_AUXILIARY_TITLE = re.compile(
    r"\b(dark|reference|background)[ _](spectrum|frame|data|scan)\b(?!.{0,10}present)|"
    r"^\W*(dark|reference|background)\W*$",
    re.I | re.M,
)
_MOST_BLOCKS = 10
_LONGEST_PAUSE_STEPS = 5


def first_curve(path: PathLike, options: ReadOptions, *, sweeps_add_up: bool = False) -> Table:
    """Return the first block of a file that is no dark or reference frame, and warn of the others.

    With ``sweeps_add_up``, an axis may start again after an empty line or a repeated header.
    """
    first = table = _block(path, options, sweeps_add_up)
    for _ in range(0 if options.from_line else _MOST_BLOCKS):
        if not (table.unread_from and _AUXILIARY_TITLE.search("\n".join(table.preamble))):
            break
        table = _block(path, replace(options, from_line=table.unread_from), sweeps_add_up)
    if _AUXILIARY_TITLE.search("\n".join(table.preamble)) and not table.unread_from:
        table = first  # The words stand in every title, so they mark none.
    if table is not first:
        warn(
            f"{path}: passed over the dark or reference block that begins at line "
            f"{first.lines[0]}; --from-line 1 reads it"
        )
    if table.unread_from:
        warn(
            f"{path}: read the table of lines {table.lines[0]} to {table.lines[-1]}, and not "
            f"the numbers below it; read any further curve with --from-line {table.unread_from}"
        )
    return table


def _block(path: PathLike, options: ReadOptions, sweeps_add_up: bool) -> Table:
    table = Table(path, options, curves=True)
    for row, gap in _breaks(table):
        if sweeps_add_up and gap is None:
            continue
        steps = _steps_across(table, row)
        stray = gap.remark if gap else None
        if any(step < 0 for step in steps) or (
            stray and any(step > _LONGEST_PAUSE_STEPS for step in steps)
        ):
            block = Table(path, options, curves=True, last_line=int(table.lines[row - 1]))
            block.unread_from = int(table.lines[row - 1]) + 1
            return block
        if stray:
            text = shown(table.separator.join(stray[1]))
            raise table.error(stray[0], f"{text} stands among the rows of numbers")
    return table


def _breaks(table: Table) -> Iterator[tuple[int, Gap | None]]:
    """Yield each row that does not follow the last one directly, and any words in between."""
    spacing = np.diff(table.lines)
    usual = spacing.min(initial=2)
    for row in (np.flatnonzero(spacing > 1) + 1).tolist():
        gap = table.gaps.get(int(table.lines[row]))
        if gap or spacing[row - 1] > usual:
            yield row, gap


def _steps_across(table: Table, row: int) -> list[float]:
    """Return how many of its usual steps each column that has run one way takes to this row."""
    found = []
    for column in table.numeric_columns[:20] if row >= 3 else ():
        steps = np.diff(table.roughly(column)[max(row - 200, 0) : row + 1])
        if (steps[:-1] > 0).all() or (steps[:-1] < 0).all():
            found.append(float(steps[-1]) / float(np.median(steps[:-1])))
    return found


def without_empty_end(table: Table, *columns: int) -> Table:
    """Return a table that ends where these columns do. A curve beside them may be longer."""
    filled = np.any([table.filled(column) for column in columns], axis=0)
    if filled[-1] or not filled.any():
        return table
    return Table(table.path, table.options, curves=True, last_line=int(table.lines[filled][-1]))
