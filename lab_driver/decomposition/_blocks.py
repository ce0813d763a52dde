"""Paths with internal modes, by the cosine-sine decomposition.

Dhand and Goyal, Phys. Rev. A 92, 043813 (2015). Blocks are nulled one at a time, as in a Reck mesh,
and only the small two-path unitary of each step is split. That gives the same n(n - 1) splitters in
cubic time. The two arms' opposite phases are gathered on the upper arm, which halves their parts.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

from lab_driver._types import Matrix
from lab_driver.decomposition._layout import Layout
from lab_driver.decomposition._waveplates import diagonal_settings, general_settings, plate_angles
from lab_driver.errors import LabDriverError

_NOISE = 2e-15


@dataclass(frozen=True, eq=False)
class Blocks:
    """The internal unitaries of each cell, the phases on its arm, and those of each output."""

    upper: Matrix
    lower: Matrix
    arm: NDArray[np.float64]
    output: Matrix

    def matrices(self) -> list[Matrix]:
        """Return the internal unitaries in the order of the layout."""
        size = self.output.shape[-1]
        arm = np.exp(1j * self.arm)[:, :, None] * np.eye(size)
        cells = np.stack([self.upper, self.lower, arm], axis=1)
        return [*cells.reshape(-1, size, size), *self.output]

    def plate_settings(self) -> NDArray[np.float64]:
        """Return the plate angles and the phases in the order of the layout."""
        cells = [general_settings(self.upper), plate_angles(self.lower)]
        cells.append(diagonal_settings(self.arm))
        return np.concatenate([np.hstack(cells).ravel(), general_settings(self.output).ravel()])


def _nulling_cell(blocks: Matrix) -> tuple[Matrix, Matrix, NDArray[np.float64]]:
    """Return the cell whose inverse, from the right, nulls the first of two blocks."""
    size = len(blocks)
    if abs(blocks[:, :size]).max() < _NOISE:
        return np.eye(size, dtype=complex), np.eye(size, dtype=complex), np.full(size, np.pi)
    # The last rows of the RQ factor span the rows of the blocks, whatever their rank.
    padded = np.zeros((2 * size, 2 * size), dtype=complex)
    padded[size:], scales, _, _ = lapack.zgerqf(blocks)
    pair = lapack.zungrq(padded, np.concatenate([np.zeros(size), scales]))[0]
    quarters = pair[:size, :size], pair[:size, size:], pair[size:, :size], pair[size:, size:]
    *_, mixing, _, _, upper, lower, failed = lapack.zuncsd(*quarters)
    if failed:
        raise LabDriverError("the cosine-sine decomposition did not converge")
    # LAPACK's middle factor is [[C, -S], [S, C]], and a cell is [[C, S], [S, -C]] up to phases.
    lower = -lower
    # Each pair of rows has a free phase. Spending it on the lower path saves a phase shifter there.
    leading = lower[np.arange(size), abs(lower).round(9).argmax(axis=1)]
    free = leading.conj() / abs(leading)
    free[-1] *= np.exp(-1j * np.angle(np.linalg.det(lower) * free.prod()))
    return free[:, None] * upper, free[:, None] * lower, np.pi - 2 * mixing


def split_into_blocks(unitary: Matrix, layout: Layout) -> Blocks:
    """Return the internal unitaries that make a matrix."""
    size, paths = layout.internal_modes, layout.paths
    column, upper_path = layout.cells.T
    row_path = paths - 1 - (column - upper_path) // 2
    upper = np.empty((len(column), size, size), dtype=complex)
    lower, arm = np.empty_like(upper), np.empty((len(column), size))
    # The transpose keeps the columns that a cell changes together in memory.
    work = unitary.T.copy()
    cell_matrix = np.empty((2, size, 2, size), dtype=complex)
    for cell in np.lexsort((upper_path, -row_path)).tolist():
        start, end = upper_path[cell] * size, (row_path[cell] + 1) * size
        columns = work[start : start + 2 * size, :end]
        upper[cell], lower[cell], arm[cell] = _nulling_cell(columns[:, -size:].T)
        turn = np.exp(1j * arm[cell])[:, None]
        bar, cross = (turn - 1) / 2, 0.5j * (turn + 1)
        cell_matrix[0, :, 0], cell_matrix[0, :, 1] = bar * upper[cell], cross * lower[cell]
        cell_matrix[1, :, 0], cell_matrix[1, :, 1] = cross * upper[cell], -bar * lower[cell]
        columns[:] = cell_matrix.reshape(2 * size, 2 * size).conj() @ columns
    each = np.arange(paths)
    output = work.T.reshape(paths, size, paths, size)[each, :, each]
    return Blocks(upper, lower, np.clip(arm, 0, np.pi), output)
