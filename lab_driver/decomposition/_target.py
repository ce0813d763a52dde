"""From a matrix as people have it to an exact unitary."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lab_driver._caveats import lossy_inside, part_in_words, unfit
from lab_driver._types import Matrix
from lab_driver.errors import InputError

# Rounding to two decimals moves the singular values of a small matrix by about 0.01.
UNITARY_TOLERANCE = 0.02
_ROUNDING = 1e-13
# A move smaller than this is the last digits of a text file, and not worth a remark.
NEGLIGIBLE_DISTANCE = 1e-9


def as_unitary(matrix: ArrayLike, name: str = "the matrix") -> tuple[Matrix, float]:
    """Return the nearest unitary to a nearly unitary matrix, and the Frobenius distance to it.

    Parameters
    ----------
    matrix : array_like
    name : str
        What messages call the matrix, such as its file's name.

    Raises
    ------
    InputError
        If the matrix is not square, or a singular value is more than 0.02 from 1.
    """
    try:
        array = np.array(matrix, dtype=complex)
    except (TypeError, ValueError, OverflowError):
        raise InputError(f"{name} is not a rectangular table of numbers") from None
    if array.ndim != 2 or not array.size:
        raise InputError(f"{name} needs rows and columns, but its shape is {array.shape}")
    rows, columns = array.shape
    if rows != columns:
        raise InputError(
            f"{name} is not square, so it cannot be unitary: it has {rows} rows "
            f"and {columns} columns"
        )
    if not np.isfinite(array).all():
        row, column = np.argwhere(~np.isfinite(array))[0] + 1
        raise InputError(f"{name} has no finite number in row {row}, column {column}")
    if abs(array).max() < 2 and abs(array.conj().T @ array - np.eye(rows)).max() < _ROUNDING:
        return array, 0.0
    left, singular, right = np.linalg.svd(array)
    if not abs(singular - 1).max() <= UNITARY_TOLERANCE:
        advice = ""
        if singular[-1] > (1 - UNITARY_TOLERANCE) * singular[0]:
            advice = f". Divided by {singular.mean():.6g} it would be unitary"
        raise InputError(
            f"{name} is not unitary: its singular values run from {singular[-1]:.4g} to "
            f"{singular[0]:.4g}, and all must be within {UNITARY_TOLERANCE} of 1{advice}"
        )
    return left @ right, float(np.linalg.norm(singular - 1))


def unitary_of(result: Any, name: str = "the result") -> tuple[Matrix, float, list[str]]:
    """Return a result's unitary, how far that is from its matrix, and what its user must know.

    Raises
    ------
    InputError
        If only a part of a device was measured.
    """
    if result.unitary is None:
        raise InputError(
            f"{name} holds only a part of a device, {part_in_words(result)}, and a circuit needs a "
            "whole unitary: measure the other ports"
        )
    unitary = as_unitary(result.unitary, name)[0]
    notes = [*unfit(result, name), *lossy_inside(result, name)]
    return unitary, float(np.linalg.norm(result.matrix - unitary)), notes


def describe_move(distance: float, name: str = "the matrix") -> str:
    """Say how far `as_unitary` moved a matrix."""
    return (
        f"{name} is not exactly unitary: using the nearest unitary, "
        f"at a Frobenius distance of {distance:.2g}"
    )
