"""A layout built of imperfect parts, with derivatives, and the least squares that fit it."""

import math
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from lab_driver._types import Floats, Matrix
from lab_driver.decomposition._circuit import RETARDANCE
from lab_driver.decomposition._layout import Layout
from lab_driver.errors import InputError

Rows = Iterable[tuple[Floats, Floats]]

_X, _Z = np.array([[0, 1], [1, 0]]), np.diag([1, -1])
_FIXED_PLATE_DEG = 45.0


class Hardware:
    """The matrix as a function of two numbers for each part, both in radians.

    Its angle is a phase, or a plate's axis. Its flaw is the error in a splitter's mixing angle, or
    in half a plate's retardance.

    Attributes
    ----------
    names, kinds : ndarray
        Of the parts.
    """

    def __init__(self, layout: Layout) -> None:
        if layout.internal_modes > 2:
            raise InputError("only phases and waveplates can be set: use 1 or 2 internal modes")
        self.layout = layout
        self.names = np.array([part.name for part in layout.parts])
        self.kinds = np.array([part.kind for part in layout.parts])
        self._per_unit = np.where(self.kinds == "phase", 1.0, np.pi / 180)

    def places(self, names: Iterable[str]) -> NDArray[np.int64]:
        """Return where the named parts are."""
        known = {name: place for place, name in enumerate(self.names.tolist())}
        try:
            return np.array([known[name] for name in names], dtype=np.int64)
        except KeyError as error:
            raise InputError(f"the layout ({self.layout}) has no element {error}") from None

    def angles(self, settings: Mapping[str, float]) -> Floats:
        """Return every part's angle. Phases that are not given are 0, and plates at 45°."""
        values = np.where(self.kinds == "phase", 0.0, _FIXED_PLATE_DEG)
        values[self.places(settings)] = list(settings.values())
        return values * self._per_unit

    def settings(self, angles: Floats, names: Iterable[str]) -> dict[str, float]:
        """Return the named parts' settings, in radians or degrees."""
        places = self.places(names)
        values = (angles / self._per_unit)[places]
        return dict(zip(self.names[places].tolist(), values.tolist(), strict=True))

    def block(self, place: int, angle: Floats, flaw: float) -> tuple[slice, Matrix, Matrix, Matrix]:
        """Return a part's rows, its matrix E, and E†dE by its angle and by its flaw."""
        part, size = self.layout.parts[place], self.layout.internal_modes
        angle = np.asarray(angle)[..., None, None]
        rows = slice(part.path * size, (part.path + 1 + (part.kind == "splitter")) * size)
        unit = np.eye(rows.stop - rows.start, dtype=complex)
        if part.kind == "phase":
            return rows, np.exp(1j * angle) * unit, 1j * unit, 0 * unit
        if part.kind == "splitter":
            turn, axis, swing = np.pi / 4 + flaw, np.kron(_X, np.eye(size)), 0 * unit
        else:
            turn, cosine, sine = (
                RETARDANCE[part.kind] / 2 + flaw,
                np.cos(2 * angle),
                np.sin(2 * angle),
            )
            axis, swing = cosine * _Z + sine * _X, 2 * (cosine * _X - sine * _Z)
        matrix = np.cos(turn) * unit + 1j * np.sin(turn) * axis
        return rows, matrix, matrix.conj() @ (1j * np.sin(turn) * swing), 1j * axis

    def _walk(self, angles: Floats, flaws: Floats, product: Matrix) -> Iterator[tuple[Matrix, ...]]:
        product[...] = np.eye(self.layout.modes)
        for place, flaw in enumerate(flaws):
            rows, matrix, *generators = self.block(place, angles[..., place], flaw)
            yield product[..., rows, :], *generators
            product[..., rows, :] = matrix @ product[..., rows, :]

    def matrix(self, angles: Floats, flaws: Floats) -> Matrix:
        """Return the matrix, or one for each row of ``angles``."""
        product = np.empty((*angles.shape[:-1], self.layout.modes, self.layout.modes), complex)
        for _ in self._walk(angles, flaws, product):
            pass
        return product

    def derivatives(self, angles: Floats, flaws: Floats) -> tuple[Matrix, Matrix, Matrix]:
        """Return the matrix, and a stack of derivatives by the angles and one by the flaws."""
        product = np.empty((*angles.shape[:-1], self.layout.modes, self.layout.modes), complex)
        turns = [
            [before.conj().swapaxes(-1, -2) @ generator @ before for generator in generators]
            for before, *generators in self._walk(angles, flaws, product)
        ]
        by_angle, by_flaw = (product @ np.array(turns)).swapaxes(0, 1)
        return product, by_angle, by_flaw


# A fit that runs out of steps while each still gains this share of its cost has not converged.
_SETTLED = 1e-3


class Minimum(NamedTuple):
    """Where `least_squares` ended, the sum of squares there, and whether it had stopped falling."""

    x: Floats
    cost: float
    converged: bool


def least_squares(
    rows: Callable[[Floats], Rows], start: Floats, prior: Floats, iterations: int = 60
) -> Minimum:
    """Minimise the squared residuals plus ``(prior × x)²``.

    ``rows(x)`` gives residuals and their Jacobian in pieces, since a large mesh's would not fit in
    memory at once.
    """

    def normal(x: Floats) -> tuple[float, Floats, Floats]:
        cost, slope, bend = float(np.sum((prior * x) ** 2)), prior**2 * x, np.diag(prior**2)
        for residual, jacobian in rows(x):
            cost += float(residual @ residual)
            slope, bend = slope + residual @ jacobian, bend + jacobian.T @ jacobian
        return cost, slope, bend

    x, damping = start, 1e-3
    cost, slope, bend = normal(x)
    gain = cost
    for _ in range(iterations):
        step = np.linalg.solve(bend + damping * bend.diagonal().mean() * np.eye(len(x)), -slope)
        trial = normal(x + step)
        if trial[0] < cost:
            gain, x, damping = cost - trial[0], x + step, max(damping / 10, 1e-13)
            cost, slope, bend = trial
            if gain < 1e-7 * cost:
                return Minimum(x, cost, True)
        elif (damping := damping * 10) > 1e3:
            return Minimum(x, cost, math.isfinite(cost))
    return Minimum(x, cost, gain < _SETTLED * cost)
