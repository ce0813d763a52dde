"""The shape of a two-photon dip."""

from __future__ import annotations

from functools import lru_cache
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike, NDArray

from lab_driver._types import Floats
from lab_driver.errors import InputError
from lab_driver.optics._spectrum import FWHM_PER_SIGMA, LIGHT_NM_PER_FS, Spectrum, line_of

PairKind = Literal["independent", "anticorrelated"]

_NODES = 2001
_TABLE_SIDE = 64
_REACH_IN_COHERENCE_TIMES = 40.0


class Envelope:
    """The two-photon overlap against delay: 1 for identical photons that arrive together.

    It is even in the delay, so it is given from 0 upwards. Beyond the last delay it is 0.

    Attributes
    ----------
    peak : float
        The overlap at zero delay.
    fwhm_fs : float

    Examples
    --------
    >>> Envelope.gaussian(fwhm_fs=300)([0, 150]).round(2).tolist()
    [1.0, 0.5]
    """

    def __init__(self, delay_fs: ArrayLike, overlap: ArrayLike) -> None:
        from scipy.interpolate import CubicSpline

        delays, values = np.asarray(delay_fs, dtype=float), np.asarray(overlap, dtype=float)
        self._spline = CubicSpline(delays, values, bc_type=((1, 0.0), "not-a-knot"))
        self._reach_fs = float(delays[-1])
        self.peak = float(values[0])
        last = min(np.flatnonzero(values >= self.peak / 2)[-1], len(values) - 2)
        edge = [last + 1, last]
        self.fwhm_fs = 2 * float(np.interp(self.peak / 2, values[edge], delays[edge]))

    @classmethod
    def gaussian(cls, fwhm_fs: float) -> Envelope:
        """Return a Gaussian dip."""
        delays = np.linspace(0, 4, 1025)
        return cls(fwhm_fs * delays, np.exp(-0.5 * (FWHM_PER_SIGMA * delays) ** 2))

    @staticmethod
    def from_spectra(a: Spectrum, b: Spectrum, kind: PairKind = "independent") -> Envelope:
        """Return the envelope of two photons with these spectra, less any flat background.

        "anticorrelated" is the pair from a continuous pump, whose frequencies have a fixed sum.
        """
        return _from_spectra(a, b, kind)

    def __call__(self, delay_fs: ArrayLike) -> Floats:
        """Return the overlap at these delays from the centre of the dip."""
        distance = np.abs(delay_fs)
        return np.where(distance < self._reach_fs, self._spline(distance), 0.0)

    def slope(self, delay_fs: ArrayLike) -> Floats:
        """Return the derivative of the overlap, per fs."""
        distance = np.abs(delay_fs)
        return np.where(distance < self._reach_fs, self._spline(distance, 1), 0) * np.sign(delay_fs)


def frequency_density(spectrum: Spectrum) -> tuple[Floats, Floats]:
    """Return rising angular frequencies in rad/fs, and the photon's probability density there."""
    line = line_of(spectrum)
    omega = 2 * np.pi * LIGHT_NM_PER_FS / line.wavelength_nm[::-1]
    density = line.intensity[::-1] / omega**2
    return omega, density / np.trapezoid(density, omega)


def amplitude_at(spectrum: Spectrum, omega: Floats) -> Floats:
    """Return the photon's amplitude per angular frequency."""
    from scipy.interpolate import CubicSpline

    nodes, density = frequency_density(spectrum)
    inside = (nodes[0] <= omega) & (omega <= nodes[-1])
    return np.sqrt(np.where(inside, CubicSpline(nodes, density)(omega), 0).clip(0))


def lit_band(*spectra: Spectrum) -> Floats:
    """Return fine, even frequencies that cover the light of all these spectra."""
    edges = []
    for omega, density in map(frequency_density, spectra):
        lit = np.flatnonzero(density > 1e-15 * density.max())
        edges += [omega[max(lit[0] - 1, 0)], omega[min(lit[-1] + 1, len(omega) - 1)]]
    return np.linspace(min(edges), max(edges), _NODES)


@lru_cache(maxsize=512)
def _from_spectra(a: Spectrum, b: Spectrum, kind: str) -> Envelope:
    (omega, first), (other, second) = frequency_density(a), frequency_density(b)
    if kind == "anticorrelated":
        centre = (np.trapezoid(omega * first, omega) + np.trapezoid(other * second, other)) / 2
        detuning = np.abs(lit_band(a, b) - centre).max() * np.linspace(-1, 1, _NODES)
        joint = amplitude_at(a, centre + detuning) * amplitude_at(b, centre - detuning)
        omega, weights = 2 * detuning, np.sqrt(joint * joint[::-1]) / (joint.sum() or 1.0)
    elif kind != "independent":
        raise InputError(f"the kind of pair is independent or anticorrelated, not {kind!r}")
    elif np.array_equal(omega, other):
        steps = np.diff(omega, prepend=omega[0], append=omega[-1])
        weights = np.sqrt(first * second) * (steps[1:] + steps[:-1]) / 2
    else:
        omega = lit_band(a, b)
        weights = amplitude_at(a, omega) * amplitude_at(b, omega) * (omega[1] - omega[0])
    if weights.sum() < 1e-3:
        raise InputError(
            f"the spectra at {a.centre_nm:.2f} and {b.centre_nm:.2f} nm do not overlap, "
            "so these photons cannot interfere"
        )
    delays, transform = _transform(omega, weights)
    return Envelope(delays, transform.real if kind == "anticorrelated" else np.abs(transform) ** 2)


def _transform(omega: Floats, weights: Floats) -> tuple[Floats, NDArray[np.complex128]]:
    """Return even delays, and the sum of ``weights exp(i omega delay)`` at each."""
    lit = weights > 0
    low, high = np.interp([0.16, 0.84], np.cumsum(weights) / weights.sum(), omega)
    step = float(np.median(np.gradient(omega)[lit]))
    # A sum over samples repeats itself after 2π / step, which the true transform does not.
    reach_fs = min(2 * _REACH_IN_COHERENCE_TIMES / max(high - low, step), np.pi / step)
    delays = np.linspace(0, reach_fs, _TABLE_SIDE**2)
    omega = omega[lit] - np.average(omega, weights=weights)
    coarse = np.exp(1j * np.outer(delays[::_TABLE_SIDE], omega)) * weights[lit]
    return delays, (coarse @ np.exp(1j * np.outer(omega, delays[:_TABLE_SIDE]))).ravel()
