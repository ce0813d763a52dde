"""Phase magnitudes and signs, with the two remedies for the instability of the signs.

A sign comes from a second curve, whose β is the phase in question plus a known one. If the known
one is near 0 or π, both signs predict the same curve. The first remedy relabels the ports so that
the second row and column hold a phase near π/2. The second takes another curve where that is still
not enough.
"""

from __future__ import annotations

import math
from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from lab_driver._types import Floats
from lab_driver.characterization._data.coverage import listed
from lab_driver.errors import InputError

# Sorted outputs, then sorted inputs -> cos β and its standard error.
Cosines = dict[tuple[int, int, int, int], tuple[float, float]]

_SURE_SIGMAS = 8.0


def _key(i: int, k: int, j: int, n: int) -> tuple[int, int, int, int]:
    return (min(i, k), max(i, k), min(j, n), max(j, n))


def fold(angle: float) -> float:
    """Return the angle in [0, π] that has the same cosine."""
    return abs(math.remainder(angle, 2 * math.pi))


def _angle_sigma(cosine: float, sigma: float) -> float:
    return sigma / math.sqrt(1 - cosine**2 + sigma)


@dataclass(frozen=True, eq=False)
class Phases:
    """Phases that are 0 in one row and one column, and the entries whose sign is in doubt."""

    phases: Floats
    row: int
    column: int
    unstable: list[tuple[int, int]]


def _references(table: Floats, cosines: Cosines, remedies: bool) -> tuple[int, int]:
    """Return the row and column to measure phases from: the brightest that have all curves."""
    modes = len(table)
    use = np.zeros((modes, modes))
    for i, k, j, n in cosines:
        use[[i, i, k, k], [j, n, j, n]] += 1
    share = table / table.sum(axis=0)
    weakest = np.minimum.outer(share.min(axis=1), share.min(axis=0))
    whole = use == (modes - 1) ** 2
    if not whole.any():
        row, column = divmod(int(use.argmax()), modes)
        absent = [
            "inputs {2},{3} at outputs {0},{1}".format(*(port + 1 for port in key))
            for j in range(modes)
            for i in range(modes)
            if i != row and j != column and (key := _key(row, i, column, j)) not in cosines
        ]
        raise InputError(f"for this method, coincidences are missing for {listed(absent)}")
    if not (whole & (weakest > 0)).any():
        raise InputError(
            "this method needs a row and a column without zeros; use the joint method instead"
        )
    usable = np.where(whole, weakest, 0)
    return divmod(int((usable if remedies else usable > 0).argmax()), modes)


def find_phases(table: Floats, cosines: Cosines, remedies: bool = True) -> Phases:
    """Return every phase, by the published order of steps."""
    modes = len(table)
    row, column = _references(table, cosines, remedies)
    inner = [(i, j) for j in range(modes) for i in range(modes) if i != row and j != column]
    phases, sigma = np.zeros((modes, modes)).tolist(), np.zeros((modes, modes)).tolist()
    for i, j in inner:
        cosine, error = cosines[_key(row, i, column, j)]
        phases[i][j], sigma[i][j] = math.acos(cosine), _angle_sigma(cosine, error)
    partners = defaultdict(list)
    for i, k, j, n in cosines:
        for entry, other in (((i, j), (k, n)), ((i, n), (k, j))):
            partners[entry].append(other)
            partners[other].append(entry)
    waiting = set(inner)

    def decide(entry: tuple[int, int], other: tuple[int, int]) -> tuple[float, int]:
        """Return how many σ tell the two signs apart on one curve, and the better sign."""
        (i, j), (k, n) = entry, other
        if not waiting.isdisjoint([(k, n), (k, j), (i, n)]) or other == (row, column):
            return -1.0, 1
        known = phases[k][n] - phases[k][j] - phases[i][n]
        cosine, error = cosines[_key(i, k, j, n)]
        plus, minus = fold(known + phases[i][j]), fold(known - phases[i][j])
        errors = (_angle_sigma(cosine, error), sigma[k][n], sigma[k][j], sigma[i][n])
        measured = math.acos(cosine)
        sign = 1 if abs(measured - plus) <= abs(measured - minus) else -1
        return abs(plus - minus) / math.hypot(*errors), sign

    def merit(entry: tuple[int, int]) -> tuple[int, float]:
        links = sum(_key(entry[0], i, entry[1], j) in cosines for i, j in inner)
        i, j = entry
        return links, math.sin(phases[i][j]) - 2 * sigma[i][j] if remedies else 0.0

    second_row, second_column = max(inner, key=merit)
    waiting.remove((second_row, second_column))

    def published(i: int, j: int) -> tuple[int, int]:
        return (
            row if i == second_row else second_row,
            column if j == second_column else second_column,
        )

    order = sorted(waiting, key=lambda e: (e[0] != second_row and e[1] != second_column, e))
    unstable = []
    for sure_sigmas in (_SURE_SIGMAS, _SURE_SIGMAS, 3.0, 0.0, 0.0) if remedies else (0.0, 0.0):
        for entry in (entry for entry in order if entry in waiting):
            usual = published(*entry)
            clarity, sign = decide(entry, usual) if usual in partners[entry] else (-1.0, 1)
            if clarity < (_SURE_SIGMAS if remedies else 0):
                clarity, sign = max(decide(entry, other) for other in partners[entry])
            if clarity >= sure_sigmas:
                i, j = entry
                phases[i][j] *= sign
                waiting.remove(entry)
                if clarity < 3 and abs(math.sin(phases[i][j])) > 3 * sigma[i][j] + 1e-4:
                    unstable.append(entry)
    if waiting:
        absent = [
            "inputs {2},{3} at outputs {0},{1}".format(
                *(port + 1 for port in _key(i, published(i, j)[0], j, published(i, j)[1]))
            )
            for i, j in sorted(waiting)
        ]
        raise InputError(f"for the phases' signs, coincidences are missing for {listed(absent)}")
    return Phases(np.array(phases), row, column, unstable)
