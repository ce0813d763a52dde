"""Permanents by Glynn's formula, 64 patterns of signs at a time."""

from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numpy as np
from numpy.typing import ArrayLike

from lab_driver._compiled import compiled
from lab_driver._types import Floats, Matrix
from lab_driver.errors import InputError
from lab_driver.multiphoton._limits import MAX_SECONDS, afford, as_matrix

_LANE_BITS = 6
_LANES = 1 << _LANE_BITS
# Each piece starts its sums afresh, so rounding cannot build up, and Ctrl-C gets through.
_PIECE = 1 << 12


@cache
def sign_patterns(count: int) -> tuple[Floats, Floats]:
    """Return every row of ±1 of this length that begins with +1, and the product of each."""
    signs = 1.0 - 2 * ((2 * np.arange(1 << (count - 1))[:, None] >> np.arange(count)) & 1)
    return signs, signs.prod(axis=1)


@compiled(nogil=True, fastmath=True)
def _walk(lanes: Floats, rows: Floats, shift: Floats, first: int, last: int) -> Floats:
    """Sum over a stretch of the Gray code. Index 0 holds real parts, and index 1 imaginary ones."""
    size = shift.shape[1]
    total, real, imag = np.zeros((2, _LANES)), np.zeros(_LANES), np.zeros(_LANES)
    for step in range(first, last):
        if step > first:
            row = 0
            while not (step >> row) & 1:
                row += 1
            change = -2.0 if ((step ^ (step >> 1)) >> row) & 1 else 2.0
            for column in range(size):
                shift[0, column] += change * rows[0, row, column]
                shift[1, column] += change * rows[1, row, column]
        for lane in range(_LANES):
            real[lane], imag[lane] = 1.0 - 2.0 * (step & 1), 0.0
        for column in range(0, size, 2):
            p, q, r, s = (
                shift[0, column],
                shift[1, column],
                shift[0, column + 1],
                shift[1, column + 1],
            )
            for lane in range(_LANES):
                a, b = lanes[0, column, lane] + p, lanes[1, column, lane] + q
                c, d = lanes[0, column + 1, lane] + r, lanes[1, column + 1, lane] + s
                x, y = a * c - b * d, a * d + b * c
                real[lane], imag[lane] = (
                    real[lane] * x - imag[lane] * y,
                    real[lane] * y + imag[lane] * x,
                )
        for lane in range(_LANES):
            total[0, lane] += real[lane]
            total[1, lane] += imag[lane]
    return total


def _split(values: Matrix) -> Floats:
    return np.array([values.real, values.imag], order="C")


def permanent(matrix: ArrayLike, *, threads: int = 1, max_seconds: float = MAX_SECONDS) -> complex:
    """Return the permanent of a square matrix; that of the empty matrix is 1.

    The result does not depend on ``threads``. A job beyond ``max_seconds`` is refused at once.

    Examples
    --------
    >>> permanent([[1, 2], [3, 4]]).real
    10.0
    """
    values = as_matrix(matrix, "the matrix")
    size = len(values)
    if threads < 1:
        raise InputError(f"threads must be at least 1, not {threads}")
    if size == 0:
        return 1 + 0j
    afford(f"a {size} × {size} permanent", (size << size) // (2 * threads), 0, max_seconds)
    # Rows of very different sizes would cancel in the sums, so each is scaled by a power of 2.
    powers = np.frexp(np.abs(values).max(axis=1))[1]
    values *= np.ldexp(1.0, -powers)[:, None]
    if size <= 10:
        signs, parity = sign_patterns(size)
        total = parity @ (signs @ values).prod(axis=1)
    else:
        total = _glynn(values, threads)
    return complex(*np.ldexp([total.real, total.imag], int(powers.sum()) + 1 - size))


def _glynn(values: Matrix, threads: int) -> complex:
    signs, parity = sign_patterns(_LANE_BITS + 1)
    odd = len(values) % 2
    lanes = _split(
        np.pad(signs @ values[: _LANE_BITS + 1], ((0, 0), (0, odd)), constant_values=1).T
    )
    rest = np.pad(values[_LANE_BITS + 1 :], ((0, 0), (0, odd)))
    rows, steps = _split(rest), 1 << len(rest)

    def piece(first: int) -> complex:
        start = 1 - 2 * (((first ^ (first >> 1)) >> np.arange(len(rest))) & 1)
        total = _walk(lanes, rows, _split(start @ rest), first, min(first + _PIECE, steps))
        return complex(*(total @ parity))

    if threads == 1:
        return sum(map(piece, range(0, steps, _PIECE)))
    with ThreadPoolExecutor(threads) as pool:
        return sum(pool.map(piece, range(0, steps, _PIECE)))
