"""Whole D-matrices, as products of rotations between neighbouring modes.

A rotation of modes k and k + 1 changes only one row of a pattern, so its D-matrix falls into small
blocks. Gelfand and Tsetlin's formula gives their generators, which are diagonalized once.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from lab_driver._types import Floats, Matrix
from lab_driver.errors import InputError
from lab_driver.representations._patterns import patterns, top_row


class _Blocks(NamedTuple):
    """Blocks of one size: their states, the states' J_z, and the eigensystem of J_x."""

    states: NDArray[np.int64]
    spin_z: Floats
    spin_x: Floats
    vectors: Floats


def _raising(below: Floats, row: Floats, above: Floats, place: int) -> Floats:
    """Return the matrix element that adds 1 to one entry of each state's row."""
    hooks = [
        each - np.arange(each.shape[1]) - (row[:, [place]] - place) for each in (below, row, above)
    ]
    beside = np.delete(hooks[1], place, axis=1)
    factors = np.hstack([hooks[0] - 1, hooks[2], 1 / beside, 1 / (beside - 1)])
    return np.exp(np.log(np.abs(factors)).sum(axis=1) / 2)


@lru_cache(maxsize=16)
def _irrep(top: tuple[int, ...]) -> tuple[Floats, list[list[_Blocks]]]:
    """Return each state's weight, and the blocks of each pair of neighbouring modes."""
    modes, listed = len(top), patterns(top, len(top))
    rows = [np.zeros((len(listed), 0))]
    rows += [np.array([pattern[-k] for pattern in listed], float) for k in range(1, modes + 1)]
    weights = np.diff([row.sum(axis=1) for row in rows], axis=0).T
    numbers: dict[tuple[int, ...], int] = {}
    labels = [tuple(numbers.setdefault(row, len(numbers)) for row in p[::-1]) for p in listed]
    pairs = []
    for k in range(1, modes):
        groups = defaultdict(list)
        for state, label in enumerate(labels):
            groups[label[: k - 1], label[k:]].append(state)
        by_size = defaultdict(list)
        for states in groups.values():
            by_size[len(states)].append(states)
        by_size.pop(1, None)
        spin_z = (weights[:, k - 1] - weights[:, k]) / 2
        pairs.append([_blocks(np.array(s), rows[k - 1 : k + 2], spin_z) for s in by_size.values()])
    return weights, pairs


def _blocks(states: NDArray[np.int64], rows: list[Floats], spin_z: Floats) -> _Blocks:
    row = rows[1][states]
    varying = np.flatnonzero(np.ptp(row, axis=1).any(axis=0))
    change = row[:, :, None, varying] - row[:, None, :, varying]
    one_step = np.abs(change).sum(axis=-1) == 1
    generator = np.zeros(one_step.shape)
    for number, place in enumerate(varying):
        block, higher, lower = np.nonzero(one_step & (change[..., number] == 1))
        below, own, above = (each[states[block, lower]] for each in rows)
        generator[block, higher, lower] = _raising(below, own, above, int(place)) / 2
    values, vectors = np.linalg.eigh(generator + generator.transpose(0, 2, 1))
    return _Blocks(states, spin_z[states], np.round(2 * values) / 2, vectors)


def d_matrix(
    unitary: ArrayLike, partition: Iterable[int], chain: Sequence[int] | None = None
) -> Matrix:
    """Return the matrix of a unitary in an irrep of U(n), in the canonical basis.

    Rows and columns are in the order of `patterns`, and D(UV) = D(U) D(V). ``chain`` is as for
    `canonical_states`.

    Returns
    -------
    ndarray, shape (dimension, dimension)
        A unitary, whose size is the irrep's `dimension`.

    Examples
    --------
    >>> from lab_driver.optics import haar_unitary
    >>> d_matrix(haar_unitary(3, seed=0), (2, 1)).shape
    (8, 8)
    """
    work = np.array(unitary, dtype=complex)
    if work.ndim != 2 or work.shape[0] != work.shape[1] or not work.size:
        raise InputError(f"a D-matrix needs a square matrix, not one of shape {work.shape}")
    modes = len(work)
    if not np.abs(work.conj().T @ work - np.eye(modes)).max() < 1e-7:
        raise InputError("d_matrix needs a unitary; d_function takes any matrix")
    if chain is not None:
        if sorted(chain) != list(range(modes)):
            raise InputError(f"a chain lists the modes 0 to {modes - 1}, each once, not {chain}")
        work = work[np.ix_(chain, chain)]
    top = top_row(partition, modes)
    if sum(top) == 1:
        return work
    weights, pairs = _irrep(top)
    rotations = []
    for column in range(modes - 1):
        for k in range(modes - 2, column - 1, -1):
            if work[k + 1, column]:
                a, b = work[k : k + 2, column] / np.hypot(*np.abs(work[k : k + 2, column]))
                work[k : k + 2] = (
                    np.array([[a.conjugate(), b.conjugate()], [-b, a]]) @ work[k : k + 2]
                )
                rotations.append((k, a, b))
    product = np.diag(np.exp(1j * weights @ np.angle(work.diagonal())))
    for k, a, b in reversed(rotations):
        # Euler angles about z, x and z of [[a, -b*], [b, a*]].
        tilt, total, difference = 2 * np.arctan2(abs(b), abs(a)), -np.angle(a), np.angle(1j * b)
        for states, spin_z, spin_x, vectors in pairs[k]:
            turn = (vectors * np.exp(-1j * tilt * spin_x)[:, None]) @ vectors.transpose(0, 2, 1)
            turn *= np.exp(-1j * (total + difference) * spin_z)[:, :, None]
            turn *= np.exp(-1j * (total - difference) * spin_z)[:, None, :]
            product[states] = turn @ product[states]
    return product
