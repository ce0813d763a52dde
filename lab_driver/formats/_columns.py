"""What a column's values say of its meaning, whatever it is called."""

from __future__ import annotations

import numpy as np

from lab_driver._types import Floats
from lab_driver.errors import InputError
from lab_driver.formats._rows import Rows
from lab_driver.formats._table import Table

_SAMPLE_ROWS = 5000


def samples(table: Table) -> dict[int, Floats]:
    """Return the first numbers of each numeric column, passing over any cell that holds none."""
    found = {column: table.roughly(column, _SAMPLE_ROWS) for column in table.numeric_columns}
    return {column: values[np.abs(values) < 1e30] for column, values in found.items()}


def is_constant(values: Floats) -> bool:
    """Return whether nearly all values are the same."""
    return not len(values) or bool(np.mean(np.diff(values, append=values[-1]) != 0) < 0.02)


def is_stepped(values: Floats) -> bool:
    """Return whether the values move along an even grid, mostly one step at a time."""
    steps = np.abs(np.diff(values))
    steps = steps[steps > 0]
    return len(steps) > 1 and bool(np.mean(np.abs(steps / np.median(steps) - 1) < 0.1) >= 0.8)


def is_swept(values: Floats) -> bool:
    """Return whether the values move as an axis does, and not as a measured quantity."""
    steps = np.diff(values)
    steps = steps[steps != 0]
    return len(steps) > 1 and (abs(np.sign(steps).mean()) >= 0.8 or is_stepped(values))


def is_index(values: Floats) -> bool:
    """Return whether the values number the rows."""
    return len(values) > 2 and values[0] in (0, 1) and bool((np.diff(values) == 1).all())


def is_clock(values: Floats) -> bool:
    """Return whether the values are the time of day, in s or ms since 1970."""
    rising = len(values) > 2 and (np.diff(values) >= 0).all() and values[-1] < 1.01 * values[0]
    return bool(rising and (1e9 < values[0] < 4e9 or 1e12 < values[0] < 4e12))


def agree(first: Floats, second: Floats) -> bool:
    """Return whether two columns are the same axis, on any scale."""
    if len(first) != len(second) or is_constant(first) or is_constant(second):
        return False
    with np.errstate(all="ignore"):
        return bool(abs(np.corrcoef(first, second)[0, 1]) > 0.999)


def narrowed(columns: list[int], *preferences: set[int]) -> list[int]:
    """Return the columns that meet each preference in turn, passing over one that none meets."""
    for preferred in preferences:
        columns = [column for column in columns if column in preferred] or columns
    return columns


def only(table: Rows, columns: list[int], what: str, option: str) -> int:
    """Return the one column that is left, or ask for the option that settles it."""
    if len(columns) != 1:
        labels = [table.label(column) for column in columns[:6]]
        if len(set(labels)) < len(labels):
            labels = [f"column {column + 1}" for column in columns[:6]]
        rivals = " or ".join(labels)
        raise InputError(
            f"{table.path}: cannot tell which column holds {what}{f': {rivals}' * bool(columns)}; "
            f"name it with {option} ({table.describe_columns()})"
        )
    return columns[0]
