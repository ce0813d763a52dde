"""The overlaps of photons, from their spectra and delays."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike, NDArray

from lab_driver._types import Matrix
from lab_driver.errors import InputError
from lab_driver.optics import Spectrum
from lab_driver.optics._internal import amplitude_at, lit_band


@lru_cache(maxsize=16)
def _amplitudes(spectra: tuple[Spectrum, ...]) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    omega = lit_band(*spectra)
    amplitudes = np.array([amplitude_at(spectrum, omega) for spectrum in spectra])
    return omega, amplitudes / np.linalg.norm(amplitudes, axis=1, keepdims=True).clip(1e-300)


def mismatched(gram: Matrix, gamma: ArrayLike) -> Matrix:
    """Return the overlaps at a mode matching γ, which scales a dip and so puts √γ on each.

    γ is one number, or one for each pair of photons.
    """
    matching, unit = np.asarray(gamma, dtype=float), np.eye(len(gram))
    if not ((matching >= 0) & (matching <= 1)).all():
        raise InputError(f"γ must be from 0 to 1, not {matching}")
    factors = np.where(unit, 1.0, np.sqrt(matching))
    if matching.ndim and len(gram):
        # Pairs that were measured one by one need not be those of any set of photons. The negative
        # eigenvalues are dropped.
        values, vectors = np.linalg.eigh(factors)
        if values[0] < -1e-12:
            factors = (vectors * values.clip(0)) @ vectors.T
            factors /= np.sqrt(np.outer(factors.diagonal(), factors.diagonal()))
    return factors * gram


def gram_matrix(
    spectra: Sequence[Spectrum], delays_fs: ArrayLike | None = None, gamma: float = 1.0
) -> Matrix:
    """Return ⟨φ_k|φ_l⟩ for photons with these spectra that arrive this late.

    A photon is φ(ω) = f(ω) exp(iωτ). The mode matching γ scales a two-photon dip, and so puts √γ
    on each overlap.

    Parameters
    ----------
    spectra : sequence of Spectrum
        One for each photon.
    delays_fs : array_like, shape (photons,), optional
        By default they arrive together.
    gamma : float

    Returns
    -------
    ndarray, shape (photons, photons)
        Complex, with 1 on the diagonal.

    Examples
    --------
    >>> from lab_driver.optics import Spectrum
    >>> gram = gram_matrix([Spectrum.gaussian(780, 3)] * 2, gamma=0.81)
    >>> abs(gram).round(3).tolist()
    [[1.0, 0.9], [0.9, 1.0]]
    """
    delays = np.zeros(len(spectra)) if delays_fs is None else np.asarray(delays_fs, dtype=float)
    if delays.shape != (len(spectra),) or not np.isfinite(delays).all():
        raise InputError(f"give one finite delay for each of the {len(spectra)} photons")
    if not len(spectra):
        return mismatched(np.zeros((0, 0), dtype=complex), gamma)
    omega, amplitudes = _amplitudes(tuple(spectra))
    photons = amplitudes * np.exp(1j * np.outer(delays - delays.mean(), omega))
    gram = np.asarray(photons.conj() @ photons.T, dtype=complex)
    # A sum over even frequencies repeats itself, which the true overlap does not.
    gram[np.abs(delays[:, None] - delays) * (omega[1] - omega[0]) > np.pi] = 0
    np.fill_diagonal(gram, 1)
    return mismatched(gram, gamma)
