"""A rate, split by the photons' symmetry under permutation."""

import itertools
import math
from collections.abc import Sequence
from functools import cache

import numpy as np
from numpy.typing import ArrayLike, NDArray

from lab_driver.errors import InputError
from lab_driver.multiphoton._distribution import Photons, as_outcome
from lab_driver.multiphoton._immanant import immanant
from lab_driver.multiphoton._limits import afford, as_matrix
from lab_driver.representations import character, partitions
from lab_driver.representations._internal import Partition


def _cycle_type(order: Sequence[int]) -> Partition:
    unseen, lengths = set(order), []
    while unseen:
        before, place = len(unseen), min(unseen)
        while place in unseen:
            unseen.remove(place)
            place = order[place]
        lengths.append(before - len(unseen))
    return tuple(sorted(lengths, reverse=True))


@cache
def _group(count: int) -> tuple[NDArray[np.int64], NDArray[np.int16]]:
    """Return the permutations, and the number of τσ⁻¹ for each σ (row) and τ (column)."""
    orders = np.array(list(itertools.permutations(range(count))), dtype=np.int64)
    digits = count ** np.arange(count)[::-1]
    codes = orders @ digits
    quotients = [np.searchsorted(codes, orders[:, np.argsort(order)] @ digits) for order in orders]
    return orders, np.array(quotients, dtype=np.int16)


def symmetry_parts(
    unitary: ArrayLike, inputs: Sequence[int], outcome: Sequence[int], gram: ArrayLike | None = None
) -> dict[Partition, float]:
    """Return what each irrep of S_n adds to the probability of an outcome with all n photons.

    Identical photons have only the part ``(n,)``, which is the squared permanent.

    Returns
    -------
    dict
        A probability for each partition of n. Their sum is that of `probability`, whose arguments
        these are.

    Examples
    --------
    >>> splitter = [[0.5**0.5, 0.5**0.5], [0.5**0.5, -(0.5**0.5)]]
    >>> parts = symmetry_parts(splitter, [0, 1], [1, 1], gram=[[1, 0], [0, 1]])
    >>> round(parts[2,], 6), round(parts[1, 1], 6)
    (0.0, 0.5)
    """
    photons = Photons(unitary, inputs, gram)
    counts, count = as_outcome(outcome, len(photons.amplitudes)), len(photons.gram)
    if sum(counts) != count:
        raise InputError(f"the outcome must hold all {count} photons, not {sum(counts)}")
    cells = math.factorial(count) ** 2
    afford(f"splitting the rate of {count} photons", 500 * cells, 30 * cells)
    orders, quotient = _group(count)
    each = np.arange(count)
    paths = np.repeat(photons.amplitudes, counts, axis=0)[each, orders].prod(axis=1)
    overlapped = paths.conj() @ photons.gram[each, orders].prod(axis=1)[quotient]
    classes = [_cycle_type(order) for order in orders.tolist()]
    norm = photons.norm * math.prod(map(math.factorial, counts)) * len(orders)
    parts = {}
    for shape in partitions(count):
        characters = np.array([character(shape, cycles) for cycles in classes], dtype=float)
        projected = characters[0] * characters[quotient] @ np.column_stack([paths.real, paths.imag])
        parts[shape] = max(float((overlapped @ projected @ [1, 1j]).real) / norm, 0.0)
    return parts


def three_photon_rate(matrix: ArrayLike, overlap: float) -> float:
    """Return the three-fold rate when the first of three like photons is delayed, by immanants.

    ``matrix`` is the 3 × 3 part of ``U[output, input]``, and ``overlap`` is |⟨φ_1|φ_2⟩|². The
    determinant does not enter (de Guise, Tan, Poulin and Sanders, Phys. Rev. A 89, 063819).

    Examples
    --------
    >>> from lab_driver.formats import read_matrix
    >>> round(three_photon_rate(read_matrix("fourier:3"), overlap=1), 3)
    0.333
    """
    values = as_matrix(matrix, "the matrix")
    if len(values) != 3 or not 0 <= overlap <= 1:
        raise InputError("this rate needs a 3 × 3 matrix, and an overlap from 0 to 1")
    mixed = {
        order: immanant(values[list(order)], (2, 1)) for order in itertools.permutations(range(3))
    }
    symmetric = immanant(values, (3,))
    ways = (
        np.array([symmetric + sum(v for o, v in mixed.items() if o[0] == k) for k in range(3)]) / 3
    )
    apart = np.sum(np.abs(ways) ** 2)
    return float(apart + overlap * (abs(ways.sum()) ** 2 - apart))
