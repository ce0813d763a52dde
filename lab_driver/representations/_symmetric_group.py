"""Partitions, and the characters of the symmetric group."""

from collections.abc import Iterable
from functools import cache
from numbers import Integral

from lab_driver.errors import InputError

Partition = tuple[int, ...]


def as_partition(parts: Iterable[int]) -> Partition:
    """Return falling whole numbers without their trailing zeros, or refuse them."""
    given = tuple(parts) if isinstance(parts, Iterable) else (None,)
    whole = [int(part) for part in given if isinstance(part, Integral) and part >= 0]
    if len(whole) < len(given) or whole != sorted(whole, reverse=True):
        raise InputError(f"a partition is whole numbers that do not rise, like (2, 1), not {parts}")
    return tuple(part for part in whole if part)


def partitions(total: int) -> list[Partition]:
    """Return every partition of a number, from ``(total,)`` to ``(1, ..., 1)``.

    Examples
    --------
    >>> partitions(3)
    [(3,), (2, 1), (1, 1, 1)]
    """
    return list(_partitions(total, total))


@cache
def _partitions(total: int, largest: int) -> tuple[Partition, ...]:
    if total == 0:
        return ((),)
    firsts = range(min(total, largest), 0, -1)
    return tuple((first, *rest) for first in firsts for rest in _partitions(total - first, first))


def character(partition: Iterable[int], cycle_type: Iterable[int]) -> int:
    """Return the character of an irrep of S_n on the permutations with these cycle lengths.

    Examples
    --------
    >>> character((2, 1), (1, 1, 1)), character((2, 1), (3,))
    (2, -1)
    """
    shape, cycles = as_partition(partition), as_partition(sorted(cycle_type, reverse=True))
    if sum(shape) != sum(cycles):
        raise InputError(f"{shape} and the cycle type {cycles} must partition the same number")
    return _remove_hooks(frozenset(part + k for k, part in enumerate(shape[::-1])), cycles)


@cache
def _remove_hooks(beads: frozenset[int], cycles: Partition) -> int:
    """Murnaghan and Nakayama's rule: taking off a rim hook slides one bead to a free place."""
    if not cycles:
        return 1
    total = 0
    for bead in beads:
        if (place := bead - cycles[0]) >= 0 and place not in beads:
            passed = sum(place < other < bead for other in beads)
            total += (-1) ** passed * _remove_hooks(beads - {bead} | {place}, cycles[1:])
    return total
