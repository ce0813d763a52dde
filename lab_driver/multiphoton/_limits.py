"""Refusing bad matrices, and jobs that would not end."""

import math

import numpy as np
from numpy.typing import ArrayLike

from lab_driver._types import Matrix
from lab_driver.errors import InputError

MAX_SECONDS = 120.0
_MAX_BYTES = 4e9
_STEPS_A_SECOND = 3 * 10**9


def as_matrix(given: ArrayLike, name: str, square: bool = True) -> Matrix:
    """Return a finite complex matrix."""
    try:
        matrix = np.array(given, dtype=complex)
    except (TypeError, ValueError):
        raise InputError(f"{name} is not a rectangular table of numbers") from None
    if matrix.shape == (0,):
        matrix = matrix.reshape(0, 0)
    if matrix.ndim != 2 or (square and matrix.shape[0] != matrix.shape[1]):
        raise InputError(
            f"{name} must be a {'square ' * square}matrix, not of shape {matrix.shape}"
        )
    if not np.isfinite(matrix).all():
        raise InputError(f"{name} holds a number that is not finite")
    return matrix


def afford(job: str, steps: int, size_bytes: int = 0, max_seconds: float = MAX_SECONDS) -> None:
    """Refuse a job of too many complex multiplications, or too much memory, and say its cost."""
    if steps > max_seconds * _STEPS_A_SECOND or size_bytes > _MAX_BYTES:
        memory = f" and {_rough(size_bytes // 10**9)} GB" if size_bytes >= 10**9 else ""
        raise InputError(
            f"{job} is too large: it would take about {_rough(steps)} operations, "
            f"{_rough(steps // _STEPS_A_SECOND)} s{memory}; the limits are {max_seconds:g} s "
            f"(max_seconds) and {_MAX_BYTES / 1e9:g} GB"
        )


def _rough(number: int) -> str:
    return f"{number:.2g}" if number < 10**300 else f"1e+{math.log10(number):.0f}"
