"""A photon's spectrum."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import ArrayLike, NDArray

from lab_driver._brief import brief_repr
from lab_driver.errors import InputError
from lab_driver.optics._pixels import bad_pixels, flat_floor, saturated_pixels

LIGHT_NM_PER_FS = 299.792458
FWHM_PER_SIGMA = 2 * np.sqrt(2 * np.log(2))
_MOST_NAMED = 5


@dataclass(frozen=True, eq=False, init=False)
class Spectrum:
    """Intensity per unit wavelength, as a spectrometer gives it.

    Parameters
    ----------
    wavelength_nm : array_like
        Vacuum wavelengths in any order. They are stored rising.
    intensity : array_like
        Linear, on any scale. Noise may make some values negative.

    Examples
    --------
    >>> line = Spectrum.gaussian(centre_nm=780, fwhm_nm=3)
    >>> round(line.centre_nm, 1), round(line.fwhm_nm, 1)
    (780.0, 3.0)
    """

    wavelength_nm: NDArray[np.float64]
    intensity: NDArray[np.float64]

    __repr__ = brief_repr

    def __init__(self, wavelength_nm: ArrayLike, intensity: ArrayLike) -> None:
        axis = np.asarray(wavelength_nm, dtype=float)
        values = np.asarray(intensity, dtype=float)
        if axis.ndim != 1 or axis.shape != values.shape or len(axis) < 3:
            raise InputError("a spectrum needs three or more wavelengths, each with an intensity")
        if not (np.isfinite(axis).all() and np.isfinite(values).all() and (axis > 0).all()):
            raise InputError("a spectrum needs positive wavelengths and finite intensities")
        rising = (axis[1:] >= axis[:-1]).all()
        order = slice(None) if rising else np.argsort(axis, kind="stable")
        object.__setattr__(self, "wavelength_nm", axis[order].copy())
        object.__setattr__(self, "intensity", values[order].copy())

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
        """The distance between the outermost half-maximum crossings.

        Hot pixels and a flat offset are left out first, and a noisy line is smoothed.
        """
        low, high = self._half_maximum_crossings()
        return high - low

    def _half_maximum_crossings(self) -> tuple[float, float]:
        axis, values = self.wavelength_nm, mended(self)[0].intensity - offset_of(self)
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
def mended(spectrum: Spectrum) -> tuple[Spectrum, tuple[str, ...]]:
    """Return a spectrum without its hot or dead pixels, and a sentence for each fault.

    It is the same object if no pixel was replaced. Only faults that would change a dip are named;
    a flat offset is not, since `line_of` takes it away.
    """
    axis, values, faults = spectrum.wavelength_nm, spectrum.intensity, []
    pixels, proper = bad_pixels(values)
    if len(pixels):
        for kind, own in ("hot", values[pixels] > proper), ("dead", values[pixels] < proper):
            if own.any():
                faults.append(_left_out(kind, axis[pixels[own]]))
        values = values.copy()
        values[pixels] = proper
        spectrum = Spectrum(axis, values)
    if len(clipped := saturated_pixels(values)):
        faults.append(
            f"the spectrum is saturated from {axis[clipped[0]]:.2f} to {axis[clipped[-1]]:.2f} nm, "
            "so the line looks too wide; record it again with less light or a shorter exposure"
        )
    rim = max(len(values) // 50, 1)
    ends = np.array([values[:rim].mean(), values[-rim:].mean()])
    if ends.max() > 0.2 * values.max() > 0 and flat_floor(values) is None:
        faults.append(
            f"the spectrum is still at {ends.max() / values.max():.0%} of its peak where it ends, "
            f"at {axis[-int(ends.argmax())]:.2f} nm: the line is cut off, or stands on an offset "
            "that cannot be told from light; record a wider range, and subtract a dark frame"
        )
    return spectrum, tuple(faults)


def _left_out(kind: str, wavelength_nm: NDArray[np.float64]) -> str:
    places = ", ".join(f"{each:.2f}" for each in wavelength_nm[:_MOST_NAMED])
    if len(wavelength_nm) == 1:
        return f"a {kind} pixel at {places} nm was left out of the spectrum"
    more = " and elsewhere" * (len(wavelength_nm) > _MOST_NAMED)
    return f"{len(wavelength_nm)} {kind} pixels at {places} nm{more} were left out of the spectrum"


def offset_of(spectrum: Spectrum) -> float:
    """Return the flat level under the line, or 0 if it is under a hundredth of the peak."""
    values = mended(spectrum)[0].intensity
    level, noise, _ = flat_floor(values) or (0.0, 0.0, 0)
    return level if abs(level) > max(0.01 * abs(values.max()), noise) else 0.0


@lru_cache(maxsize=256)
def line_of(spectrum: Spectrum) -> Spectrum:
    """Return the light alone: no hot pixel, flat background or noise beside the line.

    Amplitudes are square roots, so a faint floor under a wide axis would swamp the line.
    """
    axis, place = np.unique(spectrum.wavelength_nm, return_inverse=True)
    values = np.bincount(place, mended(spectrum)[0].intensity) / np.bincount(place)
    if values.max() <= 0 or len(axis) < 3:
        raise InputError("the spectrum holds no light")
    if floor := flat_floor(values):
        level, noise, width = floor
        values = values - level
        box = np.ones(max(width // 4, 1))
        clear = np.convolve(values, box, "same") > 4 * noise * np.sqrt(len(box))
        values = np.where(np.convolve(clear, box, "same") > 0, values, 0)
    if values.max() <= 0:
        raise InputError("the spectrum holds no line above its noise")
    return Spectrum(axis, values.clip(0))
