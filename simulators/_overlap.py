"""The simulator's own dip envelope. It shares no arithmetic with the engine's."""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from lab_driver._types import Floats
from lab_driver.errors import InputError
from lab_driver.optics import Spectrum

Overlap = Callable[[ArrayLike], Floats]
PairKind = Literal["independent", "anticorrelated"]

_OMEGA_TIMES_NM = 2 * np.pi * 299.792458
_NODES = 1500


def intensity_at(spectrum: Spectrum, wavelength_nm: Floats) -> Floats:
    """Return the smooth curve through a spectrum's samples, which a simulated source emits."""
    from scipy.interpolate import make_interp_spline

    axis, first = np.unique(spectrum.wavelength_nm, return_index=True)
    curve = make_interp_spline(axis, spectrum.intensity[first], k=min(3, len(axis) - 1))
    return np.nan_to_num(curve(wavelength_nm, extrapolate=False)).clip(0)


def _density(spectrum: Spectrum, omega: Floats) -> Floats:
    """Return the photon's probability per angular frequency, up to a factor."""
    return intensity_at(spectrum, _OMEGA_TIMES_NM / omega) / omega**2


def _band(spectrum: Spectrum) -> Floats:
    """Return even frequencies over the part of the spectrum that holds light."""
    lit = np.flatnonzero(spectrum.intensity > 1e-14 * spectrum.intensity.max())
    if not len(lit) or spectrum.intensity.max() <= 0:
        raise InputError("the spectrum of a simulated source holds no light")
    ends = np.clip([lit[-1] + 1, lit[0] - 1], 0, len(spectrum.intensity) - 1)
    low, high = _OMEGA_TIMES_NM / spectrum.wavelength_nm[ends]
    return np.linspace(low, high, _NODES)


@lru_cache(maxsize=128)
def _moments(spectrum: Spectrum) -> tuple[float, float, float]:
    """Return the area, mean and rms width over angular frequency."""
    omega = _band(spectrum)
    density = _density(spectrum, omega)
    mean = np.average(omega, weights=density)
    width = np.sqrt(np.average((omega - mean) ** 2, weights=density))
    return float(density.sum() * (omega[1] - omega[0])), float(mean), float(width)


@lru_cache(maxsize=32)
def coherence_time_fs(spectrum_a: Spectrum, spectrum_b: Spectrum) -> float:
    """Return the inverse of the two spectra's mean rms bandwidth."""
    return 2 / (_moments(spectrum_a)[2] + _moments(spectrum_b)[2])


def _fourier_sum(weights: Floats, first: float, step: float, delay_fs: ArrayLike) -> np.ndarray:
    """Return the sum of ``weights[k] exp(i (first + k step) delay)``."""
    delay = np.asarray(delay_fs, dtype=float)
    # Splitting k into two digits needs far fewer exponentials than the plain sum.
    digits = np.arange(int(np.ceil(np.sqrt(len(weights)))))
    square = np.pad(weights, (0, len(digits) ** 2 - len(weights))).reshape(len(digits), -1)
    angle = step * delay[..., None] * digits
    total = ((np.exp(1j * len(digits) * angle) @ square) * np.exp(1j * angle)).sum(axis=-1)
    # A sum over even nodes repeats itself, which the integral does not.
    return np.where(np.abs(delay * step) < np.pi, total * np.exp(1j * first * delay), 0)


@lru_cache(maxsize=2048)
def inner_product(spectrum_a: Spectrum, spectrum_b: Spectrum) -> Callable[[ArrayLike], np.ndarray]:
    """Return ``∫ f_a f_b exp(iωτ) dω`` as a function of how much later the second photon is."""
    band_a, band_b = _band(spectrum_a), _band(spectrum_b)
    low, high = max(band_a[0], band_b[0]), min(band_a[-1], band_b[-1])
    omega, step = np.linspace(low, max(low, high), _NODES, retstep=True)
    product = _density(spectrum_a, omega) * _density(spectrum_b, omega)
    weights = np.sqrt(product / (_moments(spectrum_a)[0] * _moments(spectrum_b)[0])) * step
    return lambda delay_fs: _fourier_sum(weights, float(low), float(step), delay_fs)


@lru_cache(maxsize=256)
def pair_overlap(
    spectrum_a: Spectrum, spectrum_b: Spectrum, kind: PairKind = "independent"
) -> Overlap:
    """Return the two-photon overlap as a function of the delay in fs, by direct quadrature.

    It is 1 at zero delay for identical spectra. Independent photons give
    ``|∫ f_a f_b exp(iωτ) dω|²``. The frequencies of an anticorrelated pair add up to the sum of the
    two mean frequencies, and the spectra are its marginals: the detuning Ω has the density
    ``p ∝ f_a(ω0 + Ω) f_b(ω0 − Ω)``, and the overlap is ``∫ √(p(Ω) p(−Ω)) cos 2Ωτ dΩ``.
    """
    if kind == "independent":
        product = inner_product(spectrum_a, spectrum_b)
        return lambda delay_fs: np.abs(product(delay_fs)) ** 2
    if kind == "anticorrelated":
        band_a, band_b = _band(spectrum_a), _band(spectrum_b)
        centre = (_moments(spectrum_a)[1] + _moments(spectrum_b)[1]) / 2
        reach = float(np.abs(np.concatenate([band_a, band_b]) - centre).max())
        detuning, step = np.linspace(-reach, reach, _NODES, retstep=True)
        density = np.sqrt(
            _density(spectrum_a, centre + detuning) * _density(spectrum_b, centre - detuning)
        )
        weights = np.sqrt(density * density[::-1]) / (density.sum() or 1.0)
        return lambda delay_fs: _fourier_sum(weights, -2 * reach, 2 * float(step), delay_fs).real
    raise InputError(f"the kind of pair is 'independent' or 'anticorrelated', not {kind!r}")


@lru_cache(maxsize=32)
def builtin_spectra(count: int, seed: int = 0) -> tuple[Spectrum, ...]:
    """Return flat-topped, tilted, rippled filter curves near 780 nm, 3 nm wide, all unlike."""
    rng = np.random.default_rng(seed)
    wavelength = np.linspace(774.0, 786.0, 241)
    spectra = []
    for _ in range(count):
        x = (wavelength - 780 - rng.uniform(-0.12, 0.12)) / rng.uniform(1.4, 1.6)
        top = np.exp(-np.log(2) * np.abs(x) ** rng.uniform(3.5, 5))
        tilt = np.exp(rng.uniform(-0.2, 0.2) * x)
        ripple = 1 + 0.06 * np.cos(5 * x + rng.uniform(0, 2 * np.pi))
        spectra.append(Spectrum(wavelength, top * tilt * ripple))
    return tuple(spectra)
