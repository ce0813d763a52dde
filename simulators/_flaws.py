"""The flaws of a real bench, which the closed-form counts and the virtual table share."""

from __future__ import annotations

import math
from dataclasses import dataclass, fields, replace
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from lab_driver._types import Matrix
from lab_driver.errors import InputError
from lab_driver.optics import Spectrum, haar_unitary

Preset = Literal["none", "ordinary"]

_LAYERS = 10
# Each flaw has a stream of its own, so that turning one on changes nothing else.
_STREAMS = {"path_loss": 101, "inner_loss": 102, "polarization": 103, "coupling": 104}
_LARGEST = {"path_loss_db": 10.0, "polarization_rad": 10.0, "dead_time": 0.9, "inner_loss": 1.0}


@dataclass(frozen=True)
class Flaws:
    """The size of each flaw, as `simulate_counts` describes it."""

    path_loss_db: float = 0.0
    inner_loss: float = 0.0
    polarization_rad: float = 0.0
    coupling_wander: float = 0.0
    dead_time: float = 0.0
    spectral_width_error: float = 0.0

    def __post_init__(self) -> None:
        for name in (field.name for field in fields(self)):
            most = _LARGEST.get(name, 0.5)
            least = -most if name == "spectral_width_error" else 0.0
            if not least <= (size := getattr(self, name)) <= most:
                raise InputError(f"{name} must be from {least:g} to {most:g}, not {size}")

    @classmethod
    def of(cls, preset: Preset | None, **sizes: float | None) -> Flaws:
        """Return a preset, with the sizes that are given in place of its own."""
        if preset not in (None, "none", "ordinary"):
            raise InputError(f"flaws is 'none' or 'ordinary', not {preset!r}")
        given = {name: size for name, size in sizes.items() if size is not None}
        return replace(_ORDINARY if preset == "ordinary" else cls(), **given)

    def inside(self, modes: int, seed: int) -> Matrix:
        """Return the passive matrix L that makes ``U @ L`` of a unitary with loss inside it.

        A loss between two mixers, V D W, is V W (W† D W), so all losses can be moved to the front.
        """
        passed = np.eye(modes, dtype=complex)
        rng = flaw_stream(seed, "path_loss")
        for _ in range(_LAYERS if self.path_loss_db else 0):
            mixer, loss_db = haar_unitary(modes, rng), rng.normal(0, self.path_loss_db / 2, modes)
            loss_db -= loss_db.min()
            passed = (mixer.conj().T * 10 ** (-loss_db / 20)) @ mixer @ passed
        if self.inner_loss:
            mode = haar_unitary(modes, flaw_stream(seed, "inner_loss"))[:, 0]
            passed -= (1 - math.sqrt(1 - self.inner_loss)) * np.outer(mode, mode.conj() @ passed)
        return passed

    def lossy(self, unitary: Matrix, seed: int) -> Matrix:
        """Return a matrix with the loss inside, scaled back to the power that it had."""
        if not (self.path_loss_db or self.inner_loss):
            return unitary
        matrix = unitary @ self.inside(len(unitary), seed)
        return matrix * (np.linalg.norm(unitary) / (np.linalg.norm(matrix) or 1.0))

    def reported(self, spectrum: Spectrum) -> Spectrum:
        """Return a spectrum as a spectrometer with the wrong dispersion shows it."""
        if not self.spectral_width_error:
            return spectrum
        axis = spectrum.wavelength_nm
        centre = np.average(axis, weights=spectrum.intensity.clip(0))
        stretched = centre + (axis - centre) * (1 + self.spectral_width_error)
        return Spectrum(stretched, spectrum.intensity)


_ORDINARY = Flaws(
    path_loss_db=0.1,
    polarization_rad=0.15,
    coupling_wander=0.01,
    dead_time=0.01,
    spectral_width_error=0.03,
)


def flaw_stream(seed: int, flaw: str, *more: int) -> np.random.Generator:
    """Return the random numbers of one flaw."""
    return np.random.default_rng([seed, _STREAMS[flaw], *more])


def square(unitary: ArrayLike) -> Matrix:
    """Return the matrix to simulate, or refuse it."""
    matrix = np.asarray(unitary, dtype=complex)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or len(matrix) < 2:
        raise InputError(f"the matrix must be square with 2 or more ports, not {matrix.shape}")
    return matrix


def lossy_matrix(
    unitary: ArrayLike,
    *,
    seed: int,
    flaws: Preset | None = None,
    path_loss_db: float | None = None,
    inner_loss: float | None = None,
) -> Matrix:
    """Return the true matrix behind `simulate_counts` with the same seed and losses.

    The ports' own losses are left out, and the mean power of a column is 1. Compare a result's
    ``matrix`` with it by `lab_driver.optics.transfer_error`.

    Examples
    --------
    >>> from lab_driver.optics import haar_unitary, transfer_error
    >>> unitary = haar_unitary(4, seed=0)
    >>> 0 < transfer_error(lossy_matrix(unitary, seed=0, flaws="ordinary"), unitary) < 0.1
    True
    """
    sizes = Flaws.of(flaws, path_loss_db=path_loss_db, inner_loss=inner_loss)
    return sizes.lossy(square(unitary), seed)
