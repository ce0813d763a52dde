"""The shape of a two-photon dip."""

from __future__ import annotations

from typing import Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from lab_driver.optics._spectrum import LIGHT_NM_PER_FS, Spectrum

PairKind = Literal["independent", "anticorrelated"]


class Envelope:
    """The two-photon overlap against delay: 1 for identical photons that arrive together."""

    def __init__(self, delay_fs: NDArray[np.float64], overlap: NDArray[np.float64]) -> None:
        from scipy.interpolate import CubicSpline

        self._spline = CubicSpline(delay_fs, overlap, extrapolate=False)
        self.peak = float(overlap.max())
        above = delay_fs[overlap >= self.peak / 2]
        self.fwhm_fs = float(above[-1] - above[0])

    @classmethod
    def from_spectra(cls, a: Spectrum, b: Spectrum, kind: PairKind = "independent") -> Envelope:
        """Return the envelope of two photons with these spectra."""
        if kind != "independent":
            raise NotImplementedError(kind)
        edges = [s.wavelength_nm[end] for s in (a, b) for end in (0, -1)]
        omega = np.linspace(*(2 * np.pi * LIGHT_NM_PER_FS / f(edges) for f in (max, min)), 2048)
        product = a.amplitude(omega) * b.amplitude(omega)
        size = 1 << 17
        overlap = np.abs(np.fft.fftshift(np.fft.fft(product, size))) ** 2
        delay = np.fft.fftshift(np.fft.fftfreq(size, (omega[1] - omega[0]) / (2 * np.pi)))
        return cls(delay, overlap)

    def __call__(self, delay_fs: ArrayLike) -> NDArray[np.float64]:
        """Return the overlap at these delays from the centre of the dip."""
        return np.nan_to_num(self._spline(delay_fs))
