"""Reck and Clements meshes, by nulling one entry at a time.

Reck et al., Phys. Rev. Lett. 73, 58 (1994); Clements et al., Optica 3, 1460 (2016).

A cell is ``i exp(iθ/2) [[exp(iφ) s, c], [exp(iφ) c, -s]]``, where s and c are the sine and cosine
of θ/2. It changes two rows or two columns, so the whole mesh takes cubic time.
"""

import cmath
import math
from collections.abc import Callable
from functools import cache

import numpy as np
from numpy.typing import NDArray

from lab_driver._compiled import compiled
from lab_driver.decomposition._layout import Layout
from lab_driver.decomposition._waveplates import wrap

# Below this size, loading the compiled loop takes longer than running it in Python.
_COMPILE_FROM_MODES = 17
# Entries this small are rounding errors, which must not decide a setting.
_NOISE = 2e-15


def _null_entries(
    work: NDArray[np.complex128], steps: NDArray[np.int64], angles: NDArray[np.float64]
) -> None:
    """Null each (row, column) of ``steps``, from the left if its third number is set.

    Leave φ and θ of each cell in ``angles``, and the output phases on the diagonal of ``work``.
    """
    modes = work.shape[0]
    for step in range(len(steps)):
        row, column, from_left = steps[step, 0], steps[step, 1], steps[step, 2]
        entry = work[row, column]
        partner = work[row - 1, column] if from_left else work[row, column + 1]
        if abs(entry) < _NOISE:
            phi, theta = 0.0, math.pi
        elif abs(partner) < _NOISE:
            phi, theta = 0.0, 0.0
        else:
            phi = cmath.phase(entry / partner if from_left else -entry / partner)
            theta = 2 * math.atan2(abs(partner), abs(entry))
        angles[step, 0], angles[step, 1] = phi, theta
        sine, cosine = math.sin(theta / 2), math.cos(theta / 2)
        lower_factor = complex(-sine, cosine)
        upper_factor = lower_factor * complex(math.cos(phi), math.sin(phi))
        if from_left:
            for k in range(column, modes):
                upper, lower = work[row - 1, k] * upper_factor, work[row, k] * lower_factor
                work[row - 1, k] = sine * upper + cosine * lower
                work[row, k] = cosine * upper - sine * lower
        else:
            upper_factor, lower_factor = upper_factor.conjugate(), lower_factor.conjugate()
            for k in range(row + 1):
                upper, lower = work[k, column] * upper_factor, work[k, column + 1] * lower_factor
                work[k, column] = sine * upper + cosine * lower
                work[k, column + 1] = cosine * upper - sine * lower
    # The inverse of a cell after the diagonal equals another cell before another diagonal.
    for step in range(len(steps) - 1, -1, -1):
        if steps[step, 2]:
            row, phi, theta = steps[step, 0], angles[step, 0], angles[step, 1]
            angles[step, 0] = cmath.phase(work[row - 1, row - 1] / work[row, row])
            work[row, row] *= -complex(math.cos(theta), -math.sin(theta))
            work[row - 1, row - 1] = work[row, row] * complex(math.cos(phi), -math.sin(phi))


@cache
def _compiled() -> Callable[..., None]:
    return compiled()(_null_entries)


def _steps(layout: Layout) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """Return the entries to null, in order, and the cell that nulls each."""
    n = layout.modes
    column, upper = layout.cells.T
    diagonal = column + upper
    if layout.scheme != "clements":
        row = n - 1 - (column - upper) // 2
        steps = np.column_stack([row, upper, np.zeros_like(row)])
        order = np.lexsort((upper, -row))
        return steps[order], order
    from_left = diagonal > n - 2
    rows = np.where(from_left, upper + 1, n - 1 - column)
    columns = np.where(from_left, n - 1 - column, upper)
    order = np.lexsort((np.where(from_left, -column, column), columns - rows))
    return np.column_stack([rows, columns, from_left])[order], order


def mesh_settings(unitary: NDArray[np.complex128], layout: Layout) -> NDArray[np.float64]:
    """Return φ and θ of each cell, and then the output phases."""
    modes = layout.modes
    # An odd row length keeps the entries of a column from competing for one cache set.
    work = np.zeros((modes, modes | 1), dtype=complex)
    work[:, :modes] = unitary
    steps, cells = _steps(layout)
    found = np.empty((len(steps), 2))
    (_compiled() if modes >= _COMPILE_FROM_MODES else _null_entries)(work, steps, found)
    angles = np.empty_like(found)
    angles[cells] = found
    return wrap(np.concatenate([angles.ravel(), np.angle(work.diagonal())]), 2 * np.pi)
