"""A photon's spectrum."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from lab_driver.errors import InputError

LIGHT_NM_PER_FS = 299.792458
_FWHM_PER_SIGMA = 2 * np.sqrt(2 * np.log(2))


@dataclass(frozen=True, eq=False, init=False)
class Spectrum:
    """Intensity per unit wavelength, as a spectrometer gives it.

    Parameters
    ----------
    wavelength_nm : array_like
        Vacuum wavelengths in any order. They are stored rising.
    intensity : array_like
        Linear, on any scale. Noise may make some values negative.
    """

    wavelength_nm: NDArray[np.float64]
    intensity: NDArray[np.float64]

    def __init__(self, wavelength_nm: ArrayLike, intensity: ArrayLike) -> None:
        axis = np.asarray(wavelength_nm, dtype=float)
        values = np.asarray(intensity, dtype=float)
        if axis.ndim != 1 or axis.shape != values.shape or len(axis) < 3:
            raise InputError("a spectrum needs three or more wavelengths, each with an intensity")
        if not (np.isfinite(axis).all() and np.isfinite(values).all() and (axis > 0).all()):
            raise InputError("a spectrum needs positive wavelengths and finite intensities")
        order = np.argsort(axis, kind="stable")
        object.__setattr__(self, "wavelength_nm", axis[order])
        object.__setattr__(self, "intensity", values[order])

    @classmethod
    def gaussian(cls, centre_nm: float, fwhm_nm: float) -> Spectrum:
        """Return a Gaussian line."""
        offsets = np.linspace(-3.0, 3.0, 241)
        return cls(centre_nm + fwhm_nm * offsets, np.exp(-0.5 * (offsets * _FWHM_PER_SIGMA) ** 2))

    @property
    def centre_nm(self) -> float:
        """The midpoint of the outermost half-maximum crossings."""
        return float(np.mean(self._half_maximum_crossings()))

    @property
    def fwhm_nm(self) -> float:
        """The distance between the outermost half-maximum crossings."""
        low, high = self._half_maximum_crossings()
        return high - low

    def _half_maximum_crossings(self) -> tuple[float, float]:
        axis, values = self.wavelength_nm, self.intensity
        half = values.max() / 2
        above = np.flatnonzero(values >= min(half, values.max()))

        def crossing(inside: int, outside: int) -> float:
            if not 0 <= outside < len(axis):
                return float(axis[inside])
            return float(np.interp(half, values[[outside, inside]], axis[[outside, inside]]))

        return crossing(above[0], above[0] - 1), crossing(above[-1], above[-1] + 1)

    def amplitude(self, omega_rad_per_fs: NDArray[np.float64]) -> NDArray[np.float64]:
        """Return the amplitude per angular frequency, with unit norm on the even grid given."""
        wavelength = 2 * np.pi * LIGHT_NM_PER_FS / omega_rad_per_fs
        intensity = np.interp(wavelength, self.wavelength_nm, self.intensity, left=0, right=0)
        density = np.clip(intensity, 0, None) * wavelength**2
        if not density.any():
            raise InputError("the spectrum holds no light")
        return np.sqrt(density / density.sum())
