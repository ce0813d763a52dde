"""Error bars of a matrix, to first order in its parameters."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from lab_driver._types import Floats, Matrix
from lab_driver.characterization._fit.information import Information, in_chunks
from lab_driver.characterization._fit.likelihood import Likelihood
from lab_driver.characterization._fit.parameters import State
from lab_driver.optics._internal import Gauge, Symmetry


def steadied(information: Information) -> tuple[Information, bool]:
    """Add what the fourth order says of the matrix; return also whether that matters.

    Where cos β is ±1 the information vanishes, and it is the fourth order that limits the error.
    """
    places = information.parameters.place
    alike = [place for name, place in places.items() if information.parameters.slices[name].alike]
    stiffness = np.sqrt(np.median(information.fisher.diagonal()[alike[0]])) / 8
    shaping = slice(alike[-1].stop)
    information.stiffen(shaping, stiffness)
    information.forget_blocks()
    return information, bool(stiffness * information.covariance.diagonal()[shaping].sum() > 0.25)


class Changes:
    """What steps of the parameters do to a matrix, as far as counts can see it."""

    def __init__(
        self,
        model: Likelihood,
        state: State,
        gauge: Gauge | None = None,
        symmetry: Symmetry | None = None,
    ) -> None:
        self._model, self._state, self._gauge = model, state, gauge
        self.matrix = model.transfer.matrix(state)
        self._symmetry, power = symmetry, np.abs(self.matrix) ** 2
        if symmetry:
            power = symmetry.rows @ power @ symmetry.columns.T
        normal = np.block(
            [[np.diag(power.sum(axis=1)), power], [power.T, np.diag(power.sum(axis=0))]]
        )
        self._best_factors = np.linalg.pinv(normal, 1e-10, hermitian=True)

    def aligned(self, steps: Floats) -> Matrix:
        """Return the changes that are left after the best complex factor on each port."""
        changes = self._model.transfer.changes(self._state, self._model.shaping(steps))
        return changes - self.matrix * self._port_logs(changes * self.matrix.conj())

    def _port_logs(self, along: Matrix) -> Matrix:
        if along.shape[2] == 1:
            # Factors on the outputs would leave nothing of one column, so its moduli count.
            power = np.abs(self.matrix) ** 2
            scale = along.real.sum(axis=1, keepdims=True) / power.sum()
            return scale + 1j * along.imag / power.clip(1e-300)
        if symmetry := self._symmetry:
            along = symmetry.rows @ along @ symmetry.columns.T
        factors = np.hstack([along.sum(axis=2), along.sum(axis=1)]) @ self._best_factors
        rows, columns = np.split(factors, [along.shape[1]], axis=1)
        if symmetry:
            rows, columns = rows @ symmetry.rows, columns @ symmetry.columns
        return rows[:, :, None] + columns[:, None, :]

    def balanced(self, others: Matrix) -> Matrix:
        """Return a stack of matrices with the port scales that bring each nearest to this one."""
        for _ in range(3):
            excess = (np.abs(others) - np.abs(self.matrix)) * np.abs(self.matrix)
            others = others * np.exp(-self._port_logs(excess).real.clip(-1, 1))
        return others

    def gauged(self, aligned: Matrix) -> Matrix:
        """Return such changes with the port phases of the gauge."""
        assert self._gauge
        changes, matrix = aligned.copy(), self.matrix
        for row, column, reaches_row in self._gauge.entries:
            turn = 1j * (changes[:, row, column] / matrix[row, column]).imag[:, None, None]
            part = self._gauge.turning(row, column, reaches_row)
            changes[:, *part] -= turn * matrix[part]
        return self.turned(changes)

    def turned(self, changes: Matrix) -> Matrix:
        """Return changes of the fitted matrix as those of the matrix in the gauge."""
        assert self._gauge
        fixed = self._gauge.made_real(self.matrix)
        return changes * np.exp(1j * np.angle(fixed * self.matrix.conj()))

    def _chunks(self, steps: Floats) -> Iterator[Matrix]:
        return (self.aligned(steps[chunk]) for chunk in in_chunks(len(steps), 4 * self.matrix.size))

    def error(self, steps: Floats) -> float:
        """Return the Frobenius error that the `square_root` of a covariance gives."""
        return float(np.sqrt(sum(np.linalg.norm(chunk) ** 2 for chunk in self._chunks(steps))))

    def variances(self, steps: Floats) -> Matrix:
        """Return those of real and imaginary parts: in the gauge, and after the best factors."""
        total = np.zeros((2, *self.matrix.shape), dtype=complex)
        for chunk in self._chunks(steps):
            total += squares(np.array([self.gauged(chunk), self.turned(chunk)])).sum(axis=1)
        return total


def squares(values: Matrix) -> Matrix:
    """Return the squares of the real and of the imaginary parts."""
    return values.real**2 + 1j * values.imag**2


def roots(values: Matrix) -> Matrix:
    """Undo `squares`; what is negative becomes 0."""
    return np.sqrt(values.real.clip(0)) + 1j * np.sqrt(values.imag.clip(0))


def larger(first: Matrix, second: Matrix) -> Matrix:
    """Return the larger real part and the larger imaginary part."""
    return np.maximum(first.real, second.real) + 1j * np.maximum(first.imag, second.imag)


def spread(replicates: Matrix, matrix: Matrix) -> Matrix:
    """Return the rms distance of replicates from the estimate, in real and imaginary part."""
    return roots(squares(replicates - matrix).mean(axis=0))
