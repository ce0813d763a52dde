"""Large symmetric matrices, factorized in place: at 64 ports each copy takes 150 to 600 MB.

LAPACK works in one triangle, so the other one keeps what is needed to undo a factorization.
"""

import numpy as np
from scipy.linalg import lapack

from lab_driver._compiled import compiled
from lab_driver._types import Floats


@compiled(nogil=True, no_cfunc_wrapper=True)
def _mirror(matrix: Floats, diagonal: Floats, from_upper: bool) -> None:
    for row in range(len(matrix)):
        matrix[row, row] = diagonal[row]
        for column in range(row):
            if from_upper:
                matrix[row, column] = matrix[column, row]
            else:
                matrix[column, row] = matrix[row, column]


def solve_damped(matrix: Floats, damping: Floats, vector: Floats) -> Floats | None:
    """Solve with ``damping`` added to the diagonal; None unless that is positive definite."""
    diagonal = matrix.diagonal().copy()
    matrix.flat[:: len(matrix) + 1] += damping
    _, solution, failed = lapack.dposv(matrix.T, vector, overwrite_a=True)
    _mirror(matrix, diagonal, True)
    return None if failed else solution


def _to_unit_diagonal(matrix: Floats) -> Floats:
    """Take the parameters' units out of a matrix, and return them."""
    scale = np.sqrt(matrix.diagonal().clip(1e-300))
    matrix /= scale
    matrix /= scale[:, None]
    return np.asarray(scale)


def _factorize(matrix: Floats) -> bool:
    """Put Cholesky's factor into the lower triangle, if there is one."""
    diagonal = matrix.diagonal().copy()
    if failed := lapack.dpotrf(matrix.T, clean=False, overwrite_a=True)[1]:
        _mirror(matrix, diagonal, True)
    return not failed


def invert_in_place(matrix: Floats) -> Floats:
    """Return the inverse of an information matrix, which is used up."""
    scale = _to_unit_diagonal(matrix)
    if _factorize(matrix):
        lapack.dpotri(matrix.T, overwrite_c=True)
        _mirror(matrix, matrix.diagonal().copy(), False)
    else:
        # A direction that rounding has lost is unknown, and must not pass for a known one.
        values, vectors = np.linalg.eigh(matrix)
        matrix = vectors / np.abs(values).clip(1e-14) @ vectors.T
    matrix /= scale
    matrix /= scale[:, None]
    return matrix


def square_root(covariance: Floats) -> Floats:
    """Return steps, one in each row, whose outer products add up to a covariance."""
    root = np.array(covariance, order="C")
    scale = _to_unit_diagonal(root)
    root.flat[:: len(scale) + 1] += 1e-10
    if _factorize(root):
        root *= np.tri(len(root), dtype=bool)
    else:
        values, vectors = np.linalg.eigh(root)
        root = vectors * np.sqrt(values.clip(0))
    root *= scale[:, None]
    return root.T
