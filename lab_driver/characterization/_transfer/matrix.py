"""A free matrix: a unitary, a lossy one, or a block of either.

The matrix is T = V exp(H), where V has orthonormal columns and H is Hermitian. A step multiplies T
by exp(A + S) from the right. A is anti-Hermitian and keeps the singular values, so the prior on H
bears on S alone; without the slice "loss" the model is a unitary.

With fewer inputs than outputs, A also turns the columns out of their span. With fewer outputs than
inputs, the rows that were not measured are kept beneath the others.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.linalg import lapack

from lab_driver._types import Floats, Indices, Matrix
from lab_driver.characterization._fit.parameters import Link, Slice, State

_LOOSEST_TURN_RAD = 10.0
# The rms of H's eigenvalues in an ordinary device: 0.17 dB.
_TYPICAL_LOSS = 0.02
_LONGEST_LOSS_STEP = 0.5


class FreeMatrix:
    """A matrix of some ``shape``, lit at these pairs of columns (-1 for none).

    With ``sampled``, H reaches only that many columns. That is enough to see whether there is loss.
    """

    shaping: tuple[str, ...] = ("turn", "loss")

    def __init__(
        self, shape: tuple[int, int], lit: Sequence[tuple[int, int]], sampled: int | None = None
    ) -> None:
        self.rows, self.columns = shape
        self.side, self._lossy = max(shape), sampled or self.columns
        self._lit = np.array(lit, dtype=np.int64)
        self._layout = {"turn": self._turn_layout(), "loss": self._loss_layout()}
        turns = self.columns * (2 * self.side - self.columns)
        self.slices = [
            Slice("turn", turns, _LOOSEST_TURN_RAD, None, alike=True),
            Slice(
                "loss", self._lossy**2, 0.0, typical=_TYPICAL_LOSS / self.columns**0.5, alike=True
            ),
        ]
        self._links = self.links_to(self._lit)

    def _turn_layout(self) -> tuple[Indices, Floats]:
        """Return which parameter stands in the real and the imaginary part of each entry of A."""
        upper, lower, sign = _triangles(self.columns)
        count = 2 * (self.side - self.columns) * self.columns
        outside = (np.arange(count) + self.columns**2).reshape(2, -1, self.columns)
        index = np.concatenate([np.array([upper, lower]), outside], axis=1)
        return index, np.concatenate([np.array([sign, 1 + 0 * sign]), 1.0 + 0 * outside], axis=1)

    def _loss_layout(self) -> tuple[Indices, Floats]:
        """Return the same for S, whose Frobenius norm is that of its parameters."""
        upper, lower, sign = _triangles(self._lossy)
        factor = np.array([np.where(sign, 0.5**0.5, 1.0), sign * 0.5**0.5])
        rest = ((0, 0), (0, self.side - self._lossy), (0, self.columns - self._lossy))
        return np.pad(np.array([lower, upper]), rest), np.pad(factor, rest)

    def links_to(self, columns: Indices) -> list[Link]:
        """Return the links to the real and imaginary parts of these columns of a step, by block."""
        slots, used = np.arange(2 * self.side * columns.shape[1]), (columns >= 0)[:, :, None, None]
        links = []
        for name, (index, factor) in self._layout.items():
            own_factor = (factor.transpose(2, 0, 1)[columns] * used).reshape(len(columns), -1)
            kept = own_factor.any(axis=0)
            own_index = index.transpose(2, 0, 1)[columns].reshape(len(columns), -1)
            links.append(Link(name, slots[kept], own_index[:, kept], own_factor[:, kept]))
        return links

    def matrix(self, state: State) -> Matrix:
        """Return the measured rows of T."""
        return state["matrix"]

    def start(self, matrix: Matrix, free: dict[str, slice]) -> State:
        """Return the state nearest to a matrix: with orthonormal columns, unless loss is fitted."""
        left, values, right = np.linalg.svd(matrix)
        rank = len(values)
        values = values.clip(1e-3) if "loss" in free else np.ones(rank)
        top = (left[:, :rank] * values) @ right[:rank]
        frame = (
            np.vstack([top, right[rank:]])
            if rank < self.columns
            else np.hstack([top, left[:, rank:]])
        )
        return self._state(frame, "loss" in free)

    def _state(self, frame: Matrix, lossy: bool) -> State:
        """Return the state of a frame: T, beside an orthonormal basis of what it does not span."""
        loss, whole = np.zeros(self._lossy**2), frame[:, : self.columns]
        if lossy:
            left, values, right = np.linalg.svd(whole, full_matrices=False)
            inner = (right.conj().T * np.log(values.clip(1e-150))) @ right
            index, factor = (each[:, : self.columns] for each in self._layout["loss"])
            parts = np.array([inner.real, inner.imag]) * factor
            loss = np.bincount(index.ravel(), parts.ravel()).astype(float)
            if self.side > self.columns:
                rest = frame[:, self.columns :]
                rest, _, turn = np.linalg.svd(rest - left @ (left.conj().T @ rest), False)
                frame = np.hstack([whole, rest @ turn])
        turns = np.zeros(self.slices[0].size)
        return {"frame": frame, "matrix": whole[: self.rows], "turn": turns, "loss": loss}

    def amplitudes(self, state: State) -> Matrix:
        """Return the lit columns of each block."""
        return np.ascontiguousarray(state["matrix"].T[self._lit])

    def chain(self, state: State) -> tuple[Floats, list[Link]]:
        """A column x of a step changes that column of T by the frame times x."""
        return real_form(state["frame"][: self.rows])[None, None], self._links

    def blind(self, state: State) -> Floats:
        """Return the turns that change the phase of one port."""
        return np.vstack([self.phase_turns(state), self.input_turns()])

    def phase_turns(self, state: State) -> Floats:
        """Return, for each row, the turn that changes its phase."""
        frame = state["frame"]
        turn = 1j * frame.conj()[:, :, None] * frame[:, None, : self.columns]
        index, factor = self._layout["turn"]
        found = np.zeros((self.side, self.slices[0].size))
        used = factor != 0
        found[:, index[used]] = (np.stack([turn.real, turn.imag], axis=1) * factor)[:, used]
        return found

    def input_turns(self) -> Floats:
        """Return, for each column, the turn that changes its phase."""
        each = np.arange(self.columns)
        found = np.zeros((self.columns, self.slices[0].size))
        found[each, each * (self.columns + 1)] = 1.0
        return found

    def _generator(self, steps: dict[str, Floats]) -> Matrix:
        total = sum(steps[n][..., self._layout[n][0]] * self._layout[n][1] for n in steps)
        return total[..., 0, :, :] + 1j * total[..., 1, :, :]  # type: ignore[index]

    def moved(self, state: State, steps: dict[str, Floats]) -> State:
        """Return the state after a step."""
        if "loss" in steps:
            length = np.linalg.norm(steps["loss"]) / self.columns**0.5 + 1e-300
            steps = steps | {"loss": steps["loss"] * min(1.0, _LONGEST_LOSS_STEP / length)}
        half = self._generator(steps) / 2
        if self.side > self.columns:
            half = np.pad(half, ((0, 0), (0, self.side - self.columns)))
            half[: self.columns, self.columns :] = -half[self.columns :, : self.columns].conj().T
        identity = np.eye(self.side)
        # Cayley's transform is the exponential to second order, and is unitary where that is.
        factor = lapack.zgesv(identity - half, identity + half)[2]
        return self._state(state["frame"] @ factor, "loss" in steps)

    def changes(self, state: State, steps: dict[str, Floats]) -> Matrix:
        """Return how a stack of steps changes the matrix."""
        return state["frame"][: self.rows] @ self._generator(steps)


def _triangles(side: int) -> tuple[Indices, Indices, Floats]:
    """Return each entry's flat place above and below the diagonal, and 1 if it is above, or -1."""
    row, column = np.indices((side, side))
    low, high = np.minimum(row, column), np.maximum(row, column)
    return low * side + high, high * side + low, 1.0 * np.sign(column - row)


def real_form(matrices: Matrix) -> Floats:
    """Return the matrices that do to (Re x, Im x) what these do to x."""
    rows, columns = matrices.shape[-2:]
    found = np.empty((*matrices.shape[:-2], 2 * rows, 2 * columns))
    found[..., :rows, :columns] = found[..., rows:, columns:] = matrices.real
    found[..., :rows, columns:], found[..., rows:, :columns] = -matrices.imag, matrices.imag
    return found
