"""A photon's spectrum."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike, NDArray

from lab_driver.errors import InputError

LIGHT_NM_PER_FS = 299.792458
FWHM_PER_SIGMA = 2 * np.sqrt(2 * np.log(2))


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
        return cls(centre_nm + fwhm_nm * offsets, np.exp(-0.5 * (offsets * FWHM_PER_SIGMA) ** 2))

    @property
    def centre_nm(self) -> float:
        """The midpoint of the outermost half-maximum crossings."""
        return float(np.mean(self._half_maximum_crossings()))

    @property
    def fwhm_nm(self) -> float:
        """The distance between the outermost half-maximum crossings; a noisy line is smoothed."""
        low, high = self._half_maximum_crossings()
        return high - low

    def _half_maximum_crossings(self) -> tuple[float, float]:
        axis, values = self.wavelength_nm, self.intensity
        line = values[
            slice(*np.flatnonzero(values >= min(values.max() / 2, values.max()))[[0, -1]])
        ]
        if len(line) >= 200 and np.median(np.abs(np.diff(line))) > 0.02 * values.max():
            # Noise would pass for the peak, and make the line look narrow.
            box = len(line) // 8 | 1
            values = np.convolve(values, np.ones(box) / box, "same")
        half = values.max() / 2
        above = np.flatnonzero(values >= min(half, values.max()))

        def crossing(inside: int, outside: int) -> float:
            if not 0 <= outside < len(axis):
                return float(axis[inside])
            return float(np.interp(half, values[[outside, inside]], axis[[outside, inside]]))

        return crossing(above[0], above[0] - 1), crossing(above[-1], above[-1] + 1)


@lru_cache(maxsize=256)
def line_of(spectrum: Spectrum) -> Spectrum:
    """Return the light alone: no flat background, no noise beside the line, nothing negative.

    Amplitudes are square roots, so a faint floor under a wide axis would swamp the line.
    """
    axis, place = np.unique(spectrum.wavelength_nm, return_inverse=True)
    values = np.bincount(place, spectrum.intensity) / np.bincount(place)
    if values.max() <= 0 or len(axis) < 3:
        raise InputError("the spectrum holds no light")
    bright = np.flatnonzero(values - values.min() >= np.ptp(values) / 2)
    width, rim = bright[-1] - bright[0] + 1, max(len(axis) // 8, 4)
    index = np.arange(len(axis))
    far = (index < bright[0] - width // 2) | (index > bright[-1] + width // 2)
    outer = values[far & ((index < rim) | (index >= len(axis) - rim))]
    if len(outer) >= 6:
        level, noise = np.mean(outer), np.sqrt(np.mean(np.diff(outer) ** 2) / 2)
        # Wings that still fall, or that ripple, are light.
        if np.std(outer) <= 1.5 * noise + 0.02 * abs(level):
            values = values - level
            box = np.ones(max(width // 4, 1))
            clear = np.convolve(values, box, "same") > 4 * noise * np.sqrt(len(box))
            values = np.where(np.convolve(clear, box, "same") > 0, values, 0)
    if values.max() <= 0:
        raise InputError("the spectrum holds no line above its noise")
    return Spectrum(axis, values.clip(0))
