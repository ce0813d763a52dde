"""A matrix that is made of parts, such as the splitters and phases of a learnt chip.

Whoever knows the parts gives a function from their errors to the matrix and its derivatives. The
errors are in units in which they are independent, and 0 ± 1 before the measurement.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from lab_driver._types import Floats, Matrix
from lab_driver.characterization._fit.parameters import Link, Slice, State
from lab_driver.optics._internal import port_turns

Parts = Callable[[Floats], tuple[Matrix, Matrix]]

_LONGEST_STEP = 3.0
_START_SIGMA = 3e-3


class PartsFit(NamedTuple):
    """The likeliest errors of some parts. The deviance includes their prior."""

    errors: Floats
    covariance: Floats
    deviance: float
    converged: bool


class Mesh:
    """The transfer model of ``size`` errors, lit at these pairs of columns (-1 for none)."""

    shaping: tuple[str, ...] = ("parts",)

    def __init__(self, parts: Parts, size: int, lit: Sequence[tuple[int, int]]) -> None:
        self._parts, self._lit = parts, np.array(lit, dtype=np.int64)
        self.slices = [Slice("parts", size, 1.0, stride=_LONGEST_STEP, alike=True)]
        place = np.tile(np.arange(size), (len(self._lit), 2))
        used = np.repeat(self._lit >= 0, size, axis=1).astype(float)
        self._links = [Link("parts", np.arange(2 * size), place, used)]

    def at(self, errors: Floats) -> State:
        """Return the state with these errors."""
        matrix, slopes = self._parts(errors)
        return {"parts": errors, "matrix": matrix, "slopes": slopes}

    def matrix(self, state: State) -> Matrix:
        """Return the parts' product."""
        return state["matrix"]

    def start(self, matrix: Matrix, free: dict[str, slice]) -> State:
        """Return the state nearest to a matrix, up to its port phases."""
        return self.at(fit_to_matrix(self._parts, self.slices[0].size, matrix, _START_SIGMA).errors)

    def amplitudes(self, state: State) -> Matrix:
        """Return the lit columns of each block."""
        return np.ascontiguousarray(state["matrix"].T[self._lit])

    def chain(self, state: State) -> tuple[Floats, list[Link]]:
        """Each photon's coordinates are the errors themselves."""
        by_column = state["slopes"].transpose(2, 1, 0)
        return np.concatenate([by_column.real, by_column.imag], axis=1)[self._lit], self._links

    def blind(self, state: State) -> Floats:
        """Return no step, since the prior holds every error."""
        return np.zeros((0, self.slices[0].size))

    def moved(self, state: State, steps: dict[str, Floats]) -> State:
        """Return the state after a step."""
        return self.at(state["parts"] + steps["parts"].clip(-_LONGEST_STEP, _LONGEST_STEP))

    def changes(self, state: State, steps: dict[str, Floats]) -> Matrix:
        """Return how a stack of steps changes the matrix."""
        return np.einsum("...k,kij->...ij", steps["parts"], state["slopes"])


def fit_to_matrix(
    parts: Parts, size: int, measured: Matrix, sigma: float, internal: int = 1
) -> PartsFit:
    """Fit parts to a matrix whose entries err by ``sigma``, whatever the factors on its ports."""

    def normal(errors: Floats) -> tuple[float, Floats, Floats]:
        matrix, slopes = parts(errors)
        turns = np.outer(*port_turns(matrix, measured, internal))
        matrix, slopes = turns * matrix, turns * slopes
        rows, columns = (np.eye(n // internal).repeat(internal, 1) for n in matrix.shape)
        ports = np.concatenate([rows[:, :, None] * matrix, columns[:, None] * matrix])
        ports = _flat(np.concatenate([ports, 1j * ports]))
        both = _flat(np.concatenate([[matrix - measured], slopes])) / sigma
        both -= both @ np.linalg.pinv(ports, 1e-9) @ ports
        miss, jacobian = both[0], both[1:]
        cost = float(miss @ miss + errors @ errors)
        return cost, jacobian @ miss + errors, jacobian @ jacobian.T + np.eye(size)

    errors, damping, converged = np.zeros(size), 1e-3, False
    cost, slope, hessian = normal(errors)
    for _ in range(200):
        damped = hessian + damping * hessian.diagonal().mean() * np.eye(size)
        trial = normal(moved := errors - np.linalg.solve(damped, slope))
        converged = abs(cost - trial[0]) < 1e-4 * cost + 1e-6
        if trial[0] < cost:
            errors, (cost, slope, hessian), damping = moved, trial, damping / 10
        else:
            damping *= 10
        if converged:
            break
    return PartsFit(errors, np.linalg.inv(hessian).astype(float), cost, converged)


def _flat(matrices: Matrix) -> Floats:
    rows = matrices.reshape(len(matrices), -1)
    return np.hstack([rows.real, rows.imag])
