"""Immanants, in 3^n steps and not n!."""

from collections.abc import Iterable
from functools import cache

import numpy as np
from numpy.typing import ArrayLike

from lab_driver._compiled import compiled
from lab_driver._types import Indices, Matrix
from lab_driver.errors import InputError
from lab_driver.multiphoton._limits import MAX_SECONDS, afford, as_matrix
from lab_driver.multiphoton._permanent import permanent
from lab_driver.representations import character, partitions
from lab_driver.representations._internal import as_partition


@cache
def _cycle_types(size: int) -> tuple[Indices, Indices]:
    """Return how many cycle types each size has, and what each becomes with one more cycle."""
    types = [partitions(total) for total in range(size + 1)]
    number = {shape: k for shapes in types for k, shape in enumerate(shapes)}
    grown = np.zeros((size + 1, size + 1, len(types[-1])), dtype=np.int64)
    for total, shapes in enumerate(types):
        for length in range(1, size - total + 1):
            longer = [number[tuple(sorted((*shape, length), reverse=True))] for shape in shapes]
            grown[total, length, : len(shapes)] = longer
    return np.array([len(shapes) for shapes in types], dtype=np.int64), grown


@compiled(nogil=True)
def _class_sums(matrix: Matrix, members: Indices, types: Indices, grown: Indices) -> Matrix:
    """Return, for each set of indices and each cycle type, the sum over its permutations."""
    size, sets = len(matrix), len(members)
    # paths[s, k] runs from the lowest index of s through all of s, and ends at k.
    paths, cycles = np.zeros((sets, size), np.complex128), np.zeros((sets, 1), np.complex128)
    sums = np.zeros((sets, grown.shape[2]), np.complex128)
    sums[0, 0] = 1
    for whole in range(1, sets):
        lowest = whole & -whole
        start = members[lowest - 1]
        if whole == lowest:
            paths[whole, start] = 1
        for end in range(start, size):
            if end > start and (whole >> end) & 1:
                for before in range(start, size):
                    paths[whole, end] += paths[whole ^ (1 << end), before] * matrix[before, end]
            cycles[whole, 0] += paths[whole, end] * matrix[end, start]
        rest = whole ^ lowest
        while True:
            cycle, total = cycles[whole ^ rest, 0], members[rest]
            for kind in range(types[total]):
                sums[whole, grown[total, members[whole] - total, kind]] += cycle * sums[rest, kind]
            if rest == 0:
                break
            rest = (rest - 1) & (whole ^ lowest)
    return sums


def immanant(
    matrix: ArrayLike, partition: Iterable[int], *, max_seconds: float = MAX_SECONDS
) -> complex:
    """Return Σ_σ χ(σ) Π_i matrix[i, σ(i)], where χ is the partition's character of S_n.

    Parameters
    ----------
    matrix : array_like, shape (n, n)
    partition : sequence of int
        Of n. ``(n,)`` gives the permanent, and ``(1,) * n`` the determinant.
    max_seconds : float
        A larger job is refused at once.

    Examples
    --------
    >>> [round(immanant([[1, 2], [3, 4]], shape).real, 6) for shape in [(2,), (1, 1)]]
    [10.0, -2.0]
    """
    values, shape = as_matrix(matrix, "the matrix"), as_partition(partition)
    size = len(values)
    if sum(shape) != size:
        raise InputError(f"{shape} is a partition of {sum(shape)}, but the matrix has {size} rows")
    if len(shape) <= 1:
        return permanent(values, max_seconds=max_seconds)
    if shape[0] == 1:
        return complex(np.linalg.det(values))
    afford(f"a {size} × {size} immanant", 3**size * 4 * size, 16 * size**2 << size, max_seconds)
    members = np.bitwise_count(np.arange(1 << size)).astype(np.int64)
    sums = _class_sums(np.ascontiguousarray(values), members, *_cycle_types(size))[-1]
    return complex(sums @ [float(character(shape, cycles)) for cycles in partitions(size)])
