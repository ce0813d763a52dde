"""What counts cannot see: port phases and complex conjugation."""

import numpy as np
from numpy.typing import ArrayLike, NDArray

Matrix = NDArray[np.complex128]


def haar_unitary(modes: int, seed: int | np.random.Generator) -> Matrix:
    """Return a unitary drawn from the Haar measure."""
    rng = np.random.default_rng(seed)
    q, r = np.linalg.qr(rng.normal(size=(modes, modes)) + 1j * rng.normal(size=(modes, modes)))
    return q * np.exp(1j * np.angle(np.diag(r)))


def nearest_unitary(matrix: ArrayLike) -> Matrix:
    """Return the unitary nearest to a square matrix in the Frobenius norm."""
    left, _, right = np.linalg.svd(np.asarray(matrix, dtype=complex))
    return left @ right


def fix_gauge(unitary: ArrayLike) -> Matrix:
    """Return the matrix with a real, non-negative first row and column, and Im U_22 >= 0."""
    fixed = np.array(unitary, dtype=complex)
    fixed *= np.exp(-1j * np.angle(fixed[:, :1]))
    fixed *= np.exp(-1j * np.angle(fixed[:1]))
    return fixed.conj() if fixed[1, 1].imag < 0 else fixed


def align(unitary: ArrayLike, reference: ArrayLike, *, conjugate: bool = True) -> Matrix:
    """Return ``unitary`` with the port phases, and conjugation, nearest to ``reference``."""
    matrix, target = np.asarray(unitary, dtype=complex), np.asarray(reference, dtype=complex)
    candidates = []
    for candidate in (matrix, matrix.conj()) if conjugate else (matrix,):
        overlap = candidate.conj() * target
        columns = np.exp(1j * np.angle(np.linalg.svd(overlap)[2][0]))
        for _ in range(50):
            rows = np.exp(1j * np.angle(overlap @ columns.conj()))
            columns = np.exp(1j * np.angle(rows.conj() @ overlap))
        candidates.append(rows[:, None] * candidate * columns)
    return min(candidates, key=lambda candidate: float(np.linalg.norm(candidate - target)))


def frobenius_error(unitary: ArrayLike, reference: ArrayLike) -> float:
    """Return the Frobenius distance after the best port phases and conjugation."""
    return float(np.linalg.norm(align(unitary, reference) - np.asarray(reference)))


def trace_distance(unitary: ArrayLike, reference: ArrayLike) -> float:
    """Return half the trace norm of the difference, after the best port phases and conjugation."""
    return float(np.linalg.norm(align(unitary, reference) - np.asarray(reference), "nuc") / 2)


def fidelity(unitary: ArrayLike, reference: ArrayLike) -> float:
    """Return |Tr(U† V)| / m after the best port phases and conjugation."""
    aligned = align(unitary, reference)
    return float(abs(np.vdot(aligned, np.asarray(reference))) / len(aligned))
