"""Gelfand-Tsetlin patterns, which label the canonical basis of an irrep of U(n)."""

import itertools
import math
from collections.abc import Iterable, Sequence
from numbers import Integral

from lab_driver.errors import InputError
from lab_driver.representations._symmetric_group import as_partition

# Rows from the top: the irrep of U(n), then of U(n - 1), down to U(1).
Pattern = tuple[tuple[int, ...], ...]

MAX_DIMENSION = 12_000


def top_row(partition: Iterable[int], modes: int) -> tuple[int, ...]:
    """Return a partition padded to the number of modes."""
    shape = as_partition(partition)
    if not isinstance(modes, Integral) or modes < max(len(shape), 1):
        raise InputError(f"U({modes}) has no irrep {shape}, which has {len(shape)} rows")
    return shape + (0,) * (modes - len(shape))


def dimension(partition: Iterable[int], modes: int) -> int:
    """Return the dimension of an irrep of U(modes), by Weyl's formula.

    Examples
    --------
    >>> dimension((2, 1), 3)
    8
    """
    row = top_row(partition, modes)
    pairs = [(i, j) for i in range(modes) if row[i] for j in range(i + 1, modes)]
    return math.prod(row[i] - row[j] + j - i for i, j in pairs) // math.prod(
        j - i for i, j in pairs
    )


def patterns(partition: Iterable[int], modes: int) -> list[Pattern]:
    """Return the patterns of an irrep in the order of the canonical basis: highest weight first.

    Examples
    --------
    >>> patterns((1,), 2)
    [((1, 0), (1,)), ((1, 0), (0,))]
    """
    row = top_row(partition, modes)
    if (size := dimension(row, modes)) > MAX_DIMENSION:
        raise InputError(
            f"the irrep {as_partition(row)} of U({modes}) has dimension {size}, over the limit of "
            f"{MAX_DIMENSION}; its matrix would take {16 * size**2 // 10**9} GB"
        )
    found: list[Pattern] = [(row,)]
    for _ in range(modes - 1):
        below = {above: _rows_below(above) for above in {pattern[-1] for pattern in found}}
        found = [(*pattern, lower) for pattern in found for lower in below[pattern[-1]]]
    return found


def _rows_below(row: tuple[int, ...]) -> list[tuple[int, ...]]:
    ranges = (range(high, low - 1, -1) for high, low in itertools.pairwise(row))
    return list(itertools.product(*ranges))


def as_pattern(rows: Sequence[Sequence[int]]) -> Pattern:
    """Return a pattern, or refuse rows that do not interlace."""
    pattern = tuple(top_row(row, len(rows) - k) for k, row in enumerate(rows))
    for above, below in itertools.pairwise(pattern):
        if not all(above[i] >= part >= above[i + 1] for i, part in enumerate(below)):
            raise InputError(f"in a pattern, the row {below} cannot stand below {above}")
    if not pattern:
        raise InputError("a pattern needs at least one row")
    return pattern


def weight(pattern: Sequence[Sequence[int]]) -> tuple[int, ...]:
    """Return the number of photons that a pattern's state has in each mode, along its chain.

    Examples
    --------
    >>> [weight(each) for each in patterns((2,), 2)]
    [(2, 0), (1, 1), (0, 2)]
    """
    totals = [0, *(sum(row) for row in reversed(pattern))]
    return tuple(after - before for before, after in itertools.pairwise(totals))
