"""Light through a mesh whose phases are only partly known, as a density matrix.

A phase factor w of any length multiplies its row by w and its column by the conjugate, and leaves
the diagonal. With w = 0 the phase is fully unknown.

A Hermitian matrix is held in a real one, with the real parts above the diagonal and the imaginary
parts below. The last axis runs over a batch of readings, so that the loops are vectorized.
"""

import numpy as np

from lab_driver._compiled import compiled
from lab_driver.chips._network import Array

BATCH = 64
_compiled = compiled(nogil=True, fastmath=True, error_model="numpy", no_cfunc_wrapper=True)


@_compiled
def _mix(state: Array, a: int, b: int, block: Array) -> None:
    """Replace a Hermitian matrix S by B S B†, where B acts on the modes a < b."""
    p, q, r, s = block[0, 0], block[0, 1], block[1, 0], block[1, 1]
    for k in range(len(state)):
        if k != a and k != b:
            a0, a1, b0, b1 = min(a, k), max(a, k), min(b, k), max(b, k)
            sign_a, sign_b = np.float32(1 if a < k else -1), np.float32(1 if b < k else -1)
            for n in range(BATCH):
                x = complex(state[a0, a1, n], sign_a * state[a1, a0, n])
                y = complex(state[b0, b1, n], sign_b * state[b1, b0, n])
                x, y = p * x + q * y, r * x + s * y
                state[a0, a1, n], state[a1, a0, n] = x.real, sign_a * x.imag
                state[b0, b1, n], state[b1, b0, n] = y.real, sign_b * y.imag
    for n in range(BATCH):
        upper, lower, x = state[a, a, n], state[b, b, n], complex(state[a, b, n], state[b, a, n])
        left, right = p * upper + q * x.conjugate(), p * x + q * lower
        top = (left * p.conjugate() + right * q.conjugate()).real
        x = left * r.conjugate() + right * s.conjugate()
        state[a, a, n], state[b, b, n] = top, upper + lower - top
        state[a, b, n], state[b, a, n] = x.real, x.imag


@_compiled
def sweep(
    steps: Array,
    blocks: Array,
    adjoints: Array,
    factors: Array,
    state: Array,
    shares: Array,
    weights: Array,
    tape: Array,
    slopes: Array,
) -> float:
    """Return half the weighted squared misfit of one batch, and add its gradient to ``slopes``.

    A step is (mode, other mode, block, 0) or (mode, a mode that shares the phase, slot, 1).
    ``factors`` and ``slopes`` have the shape (2, slots, BATCH): real parts, then imaginary ones.
    """
    modes = len(state)
    for step in range(len(steps)):
        a, b, index = steps[step, 0], steps[step, 1], steps[step, 2]
        if steps[step, 3] == 0:
            _mix(state, a, b, blocks[index])
            continue
        for k in range(modes):
            if k != a and k != b:
                low, high, sign = min(a, k), max(a, k), np.float32(1 if a < k else -1)
                for n in range(BATCH):
                    re, im = state[low, high, n], sign * state[high, low, n]
                    tape[index, k, 0, n], tape[index, k, 1, n] = re, im
                    cosine, sine = factors[0, index, n], factors[1, index, n]
                    state[low, high, n] = cosine * re - sine * im
                    state[high, low, n] = sign * (cosine * im + sine * re)
    cost = 0.0
    for a in range(modes):
        for k in range(modes):
            for n in range(BATCH):
                miss = state[a, a, n] - shares[a, n] if k == a else np.float32(0)
                state[a, k, n] = weights[a, n] * miss
                cost += weights[a, n] * miss * miss
    for step in range(len(steps) - 1, -1, -1):
        a, b, index = steps[step, 0], steps[step, 1], steps[step, 2]
        if steps[step, 3] == 0:
            _mix(state, a, b, adjoints[index])
            continue
        for k in range(modes):
            if k != a and k != b:
                low, high, sign = min(a, k), max(a, k), np.float32(1 if a < k else -1)
                for n in range(BATCH):
                    re, im = state[low, high, n], sign * state[high, low, n]
                    was_re, was_im = tape[index, k, 0, n], tape[index, k, 1, n]
                    slopes[0, index, n] += np.float32(2) * (re * was_re + im * was_im)
                    slopes[1, index, n] += np.float32(2) * (im * was_re - re * was_im)
                for n in range(BATCH):
                    re, im = state[low, high, n], sign * state[high, low, n]
                    cosine, sine = factors[0, index, n], factors[1, index, n]
                    state[low, high, n] = cosine * re + sine * im
                    state[high, low, n] = sign * (cosine * im - sine * re)
    return cost / 2
