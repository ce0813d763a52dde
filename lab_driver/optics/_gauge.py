"""What counts cannot see: port phases and complex conjugation."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from lab_driver._types import Matrix
from lab_driver.errors import InputError


def haar_unitary(modes: int, seed: int | np.random.Generator) -> Matrix:
    """Return a unitary drawn from the Haar measure.

    Returns
    -------
    ndarray, shape (modes, modes)
        Every unitary is equally likely, and the same seed gives the same one.

    Examples
    --------
    >>> (abs(haar_unitary(3, seed=0)) ** 2).sum(axis=0).round(6).tolist()
    [1.0, 1.0, 1.0]
    """
    rng = np.random.default_rng(seed)
    q, r = np.linalg.qr(rng.normal(size=(modes, modes)) + 1j * rng.normal(size=(modes, modes)))
    return q * np.exp(1j * np.angle(np.diag(r)))


def nearest_unitary(matrix: ArrayLike) -> Matrix:
    """Return the unitary nearest to a square matrix in the Frobenius norm.

    Examples
    --------
    >>> nearest_unitary([[0.4, 0.3], [0.3, -0.4]]).real.round(3).tolist()
    [[0.8, 0.6], [0.6, -0.8]]
    """
    left, _, right = np.linalg.svd(np.asarray(matrix, dtype=complex))
    return left @ right


def spanning_entries(strength: NDArray[np.float64]) -> list[tuple[int, int, bool]]:
    """Return the strongest entries that tie rows and columns together without a loop.

    Each is ``(row, column, reaches_row)``, and comes after an entry that reached its other end.
    Entries of no strength are never taken, so blocks stay apart.
    """
    size, nodes = strength.shape[1], sum(strength.shape)
    links = np.zeros((nodes, nodes))
    links[:size, size:], links[size:, :size] = strength.T, strength
    best, parent = np.zeros(nodes), np.zeros(nodes, dtype=int)
    waiting = np.ones(nodes, dtype=bool)
    entries = []
    for _ in range(nodes):
        node = int(np.argmax(np.where(waiting, best, -1)))
        if best[node] > 0:
            column, row = sorted((node, int(parent[node])))
            entries.append((row - size, column, node >= size))
        waiting[node] = False
        better = links[node] > best
        best[better], parent[better] = links[node, better], node
    return entries


def make_real(matrices: Matrix, entries: list[tuple[int, int, bool]]) -> Matrix:
    """Return a matrix, or a stack, with the port phases that make these entries non-negative."""
    fixed = np.array(matrices, dtype=complex)
    for row, column, reaches_row in entries:
        turn = np.exp(-1j * np.angle(fixed[..., row, column]))[..., None]
        if reaches_row:
            fixed[..., row, :] *= turn
        else:
            fixed[..., :, column] *= turn
    for row, column, _ in entries:
        fixed[..., row, column] = np.abs(fixed[..., row, column])
    return fixed


class Gauge:
    """The choice of port phases and conjugation in which a matrix is reported.

    Entries no larger than ``floor`` count as zeros, whose phases mean nothing.
    """

    def __init__(self, unitary: ArrayLike, floor: ArrayLike = 1e-9) -> None:
        matrix = np.asarray(unitary, dtype=complex)
        self.zeros = np.abs(matrix) <= floor
        border = np.zeros(matrix.shape)
        border[0], border[:, 0] = 10, 10
        self.entries = spanning_entries(np.where(self.zeros, 0, np.abs(matrix) + border))
        fixed = make_real(matrix, self.entries)
        self._standard = not (self.zeros[0].any() or self.zeros[:, 0].any())
        self.sign_entry = (1, 1) if min(matrix.shape) > 1 else (0, 0)
        if self.zeros[self.sign_entry] or abs(fixed[self.sign_entry].imag) < 1e-9:
            row, column = divmod(int(np.abs(fixed.imag).round(9).argmax()), matrix.shape[1])
            if abs(fixed[row, column].imag) > 1e-9:
                self.sign_entry = (row, column)
        self.conjugated = bool(fixed[self.sign_entry].imag < 0)
        self.unitary = fixed.conj() if self.conjugated else fixed

    def turning(self, row: int, column: int, reaches_row: bool) -> tuple[slice, slice]:
        """Return the rows and the columns whose phase makes this entry real."""
        if reaches_row:
            return slice(row, row + 1), slice(None)
        return slice(None), slice(column, column + 1)

    def made_real(self, matrices: Matrix) -> Matrix:
        """Return a matrix, or a stack, with the phases that make the entries non-negative."""
        return make_real(matrices, self.entries)

    def __call__(self, replicates: Matrix) -> Matrix:
        """Return a stack of matrices in this gauge, each conjugated if that brings it nearer."""
        fixed = self.made_real(replicates)
        flipped = (fixed.imag * self.unitary.imag).sum(axis=(-2, -1)) < 0
        return np.where(flipped[..., None, None], fixed.conj(), fixed)

    def describe(self, outputs: Sequence[int], inputs: Sequence[int]) -> str:
        """Say which gauge this is, for a matrix of these ports."""
        names = [f"U[{outputs[i] + 1},{inputs[j] + 1}]" for i, j, _ in sorted(self.entries)]
        real = "first row and column" if self._standard else ", ".join(names)
        row, column = self.sign_entry
        return f"{real} real and non-negative, Im U[{outputs[row] + 1},{inputs[column] + 1}] >= 0"

    def __str__(self) -> str:
        return self.describe(*map(range, self.unitary.shape))


def fix_gauge(unitary: ArrayLike) -> Matrix:
    """Return the matrix with a real, non-negative first row and column, and Im U_22 >= 0.

    Where zeros leave that undefined, the largest other entries take their place.

    Examples
    --------
    >>> fix_gauge([[0.8, 0.6j], [0.6j, 0.8]]).real.round(3).tolist()
    [[0.8, 0.6], [0.6, -0.8]]
    """
    return Gauge(unitary).unitary


def align(
    unitary: ArrayLike, reference: ArrayLike, *, conjugate: bool = True, internal: int = 1
) -> Matrix:
    """Return ``unitary`` with the port phases, and conjugation, nearest to ``reference``.

    ``internal=2`` is for a result measured through waveplates: both polarizations of a path share
    one phase, and nothing is conjugated. The distances and the fidelity take it too.

    Returns
    -------
    ndarray, shape (outputs, inputs)
        It can be subtracted from ``reference``, entry by entry.

    Examples
    --------
    >>> unitary = haar_unitary(3, seed=0)
    >>> bool(abs(align(unitary * [1, 1j, 1], unitary) - unitary).max() < 1e-6)
    True
    """
    matrix, target = np.asarray(unitary, dtype=complex), np.asarray(reference, dtype=complex)
    if matrix.shape != target.shape or matrix.ndim != 2:
        raise InputError(f"matrices of shapes {matrix.shape} and {target.shape} cannot be compared")
    candidates = []
    for candidate in (matrix, matrix.conj()) if conjugate and internal == 1 else (matrix,):
        rows, columns = port_turns(candidate, target, internal)
        candidates.append(rows[:, None] * candidate * columns)
    return min(candidates, key=lambda candidate: float(np.linalg.norm(candidate - target)))


def _by_path(values: NDArray[Any], internal: int) -> NDArray[Any]:
    """Return the sum of each block from one path to another."""
    if internal < 1 or len(values) % internal or len(values.T) % internal:
        raise InputError(f"a matrix of shape {values.shape} has no paths of {internal} modes")
    return values.reshape(len(values) // internal, internal, -1, internal).sum(axis=(1, 3))


def port_turns(matrix: Matrix, target: Matrix, internal: int = 1) -> tuple[Matrix, Matrix]:
    """Return the factors on the rows and on the columns that bring a matrix nearest to a target."""
    overlap = matrix.conj() * target
    if internal != 1:
        blocks = _by_path(overlap, internal)
        rows, columns = port_turns(np.ones_like(blocks), blocks)
        return rows.repeat(internal), columns.repeat(internal)
    rows, along_tree = (np.ones(ports, dtype=complex) for ports in matrix.shape)
    for i, j, reaches_row in spanning_entries(np.abs(overlap)):
        turn = overlap[i, j] / abs(overlap[i, j])
        if reaches_row:
            rows[i] = turn / along_tree[j]
        else:
            along_tree[j] = turn / rows[i]
    found = []
    for columns in (along_tree, _phases(np.linalg.svd(overlap)[2][0])):
        for _ in range(300):
            rows, before = _phases(overlap @ columns.conj()), columns
            columns = _phases(rows.conj() @ overlap)
            if np.abs(columns - before).max() < 1e-10:
                break
        found.append((rows, columns))
    return min(found, key=lambda pair: float(np.linalg.norm(np.outer(*pair) * matrix - target)))


def _phases(values: Matrix) -> Matrix:
    return np.exp(1j * np.angle(values))


def frobenius_error(unitary: ArrayLike, reference: ArrayLike, *, internal: int = 1) -> float:
    """Return the Frobenius distance after the best port phases and conjugation.

    Parameters
    ----------
    unitary, reference : array_like, shape (outputs, inputs)
        The first is matched to the second.
    internal : {1, 2}
        2 for a result that was measured through waveplates; see `align`.

    Returns
    -------
    float
        The root of the summed squares of all differences. A loss at a port counts as one, so
        compare lossy matrices with `transfer_error`.

    Examples
    --------
    >>> unitary = haar_unitary(3, seed=0)
    >>> round(frobenius_error(unitary * [1, 1j, 1], unitary), 6)
    0.0
    >>> round(frobenius_error(unitary * [1, 0.5, 1], unitary), 6)
    0.5
    """
    return float(
        np.linalg.norm(align(unitary, reference, internal=internal) - np.asarray(reference))
    )


def trace_distance(unitary: ArrayLike, reference: ArrayLike) -> float:
    """Return half the trace norm of the difference, after the best port phases and conjugation.

    Parameters
    ----------
    unitary, reference : array_like, shape (outputs, inputs)
        The first is matched to the second.

    Returns
    -------
    float
        Half the sum of the difference's singular values: 0 for the same device.

    Examples
    --------
    >>> unitary = haar_unitary(3, seed=0)
    >>> round(trace_distance(unitary * [1, 0.5j, 1], unitary), 6)
    0.25
    """
    return float(np.linalg.norm(align(unitary, reference) - np.asarray(reference), "nuc") / 2)


def fidelity(
    unitary: ArrayLike, reference: ArrayLike, *, internal: int = 1, lossy: bool = False
) -> float:
    """Return |Tr(U† V)| / m after the best port phases and conjugation.

    Parameters
    ----------
    unitary, reference : array_like, shape (outputs, inputs)
        The first is matched to the second.
    internal : {1, 2}
        2 for a result that was measured through waveplates; see `align`.
    lossy : bool
        Divide by both Frobenius norms in place of m, so that a loss common to all ports does not
        count. Rectangular matrices are always compared so.

    Returns
    -------
    float
        From 0 to 1, which is the same device. Unitaries of m modes that are a `frobenius_error`
        d apart have 1 − d² / 2m.

    Examples
    --------
    >>> splitter = [[0.8, 0.6], [-0.6, 0.8]]
    >>> round(fidelity(splitter, [[1, 0], [0, 1]]), 6)
    0.8
    """
    aligned, target = align(unitary, reference, internal=internal), np.asarray(reference)
    norms = float(len(aligned))
    if lossy or len(aligned) != len(aligned.T):
        norms = float(np.linalg.norm(aligned) * np.linalg.norm(target))
    return float(abs(np.vdot(aligned, target))) / (norms or 1.0)


def rescale(matrix: ArrayLike, reference: ArrayLike, *, internal: int = 1) -> Matrix:
    """Return ``matrix`` with the complex port factors, and conjugation, nearest to ``reference``.

    Counts see neither the loss nor the phase at a port, so this is how lossy matrices compare.

    Returns
    -------
    ndarray, shape (outputs, inputs)
        It can be subtracted from ``reference``, entry by entry.

    Examples
    --------
    >>> unitary = haar_unitary(3, seed=0)
    >>> bool(abs(rescale(unitary * [1, 0.5j, 1], unitary) - unitary).max() < 1e-6)
    True
    """
    target = np.asarray(reference, dtype=complex)
    found = []
    for candidate in (np.asarray(matrix, dtype=complex), np.conj(matrix))[: 1 + (internal == 1)]:
        fitted = align(candidate, target, conjugate=False, internal=internal)
        for _ in range(300):
            before = fitted
            for axis in (0, 1):
                power, overlap = (
                    _by_path(each, internal).sum(axis, keepdims=True)
                    for each in (np.abs(fitted) ** 2, fitted.conj() * target)
                )
                fitted = fitted * (overlap / power.clip(1e-300)).repeat(internal, 1 - axis)
            if np.abs(fitted - before).max() < 1e-11:
                break
        found.append(fitted)
    return min(found, key=lambda fitted: float(np.linalg.norm(fitted - target)))


def transfer_error(matrix: ArrayLike, reference: ArrayLike, *, internal: int = 1) -> float:
    """Return the Frobenius distance after the best complex factor on each port, and conjugation.

    Parameters
    ----------
    matrix, reference : array_like, shape (outputs, inputs)
        The first is matched to the second.
    internal : {1, 2}
        2 for a result that was measured through waveplates; see `align`.

    Returns
    -------
    float
        The root of the summed squares of all differences, on the scale of ``reference``. It is
        what a result's ``whole_error`` estimates.

    Examples
    --------
    A loss and a phase at one input make no difference.

    >>> unitary = haar_unitary(3, seed=0)
    >>> round(transfer_error(unitary * [1, 0.5j, 1], unitary), 6)
    0.0
    """
    return float(
        np.linalg.norm(rescale(matrix, reference, internal=internal) - np.asarray(reference))
    )
