"""Probabilities with error bars, for a matrix or for a characterization result."""

from __future__ import annotations

import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from lab_driver._types import Floats, Matrix
from lab_driver.errors import InputError
from lab_driver.multiphoton._distribution import distribution, probability
from lab_driver.multiphoton._gram import gram_matrix, mismatched
from lab_driver.multiphoton._limits import MAX_SECONDS, as_matrix
from lab_driver.optics import Envelope, Spectrum

Outcome = tuple[int, ...]

_FEWEST_REPLICATES = 20
_LANDSCAPE_FWHM = 2.0


@dataclass(frozen=True, eq=False)
class Prediction:
    """The chance of each outcome, keyed by the photons in each output.

    Attributes
    ----------
    probabilities : dict
    sigma : dict or None
        Standard errors over the bootstrap replicates, if the matrix came with any.
    warnings : tuple of str
    """

    probabilities: dict[Outcome, float]
    sigma: dict[Outcome, float] | None
    warnings: tuple[str, ...] = ()


@dataclass(frozen=True, eq=False)
class Landscape:
    """One outcome's probability against the delay of the first photon, or of the first two.

    ``probability[i, j]`` is for the delays ``delay_fs[i]`` and ``delay_fs[j]``.
    """

    outcome: Outcome
    delay_fs: Floats
    probability: Floats


def estimate_and_replicates(matrix: Any, gamma: float | None) -> list[tuple[Matrix, float]]:
    """Return a matrix or a result as pairs of U and γ: the estimate, and then any replicates."""
    if not hasattr(matrix, "replicates"):
        return [(as_matrix(matrix, "the unitary", square=False), 1.0 if gamma is None else gamma)]
    matrices = [matrix.unitary, *(() if matrix.replicates is None else matrix.replicates)]
    gammas = np.full(len(matrices), matrix.gamma.value)
    if matrix.gamma_replicates is not None and len(matrix.gamma_replicates) == len(gammas) - 1:
        gammas[1:] = matrix.gamma_replicates
    chosen = gammas.clip(0, 1).tolist() if gamma is None else [gamma] * len(matrices)
    return list(zip(matrices, chosen, strict=True))


def _one_for_each(spectra: Sequence[Spectrum], photons: int) -> list[Spectrum]:
    if len(spectra) not in (1, photons):
        raise InputError(f"give one spectrum for all, or one for each of the {photons} photons")
    return list(spectra) * (photons if len(spectra) == 1 else 1)


def predict(
    matrix: Any,
    inputs: Sequence[int],
    outcome: Sequence[int] | None = None,
    *,
    spectra: Sequence[Spectrum] = (),
    delays_fs: ArrayLike | None = None,
    gamma: float | None = None,
    gram: ArrayLike | None = None,
    **options: Any,
) -> Prediction:
    """Return what photons will do in an interferometer, with error bars if it was measured.

    Parameters
    ----------
    matrix : array_like or Result
    inputs : sequence of int
        The port of each photon, counted from 0.
    outcome : sequence of int, optional
        The photons in each output. By default every outcome is given.
    spectra : sequence of Spectrum
        One for all photons, or one for each. Without them the photons have the same spectrum.
    delays_fs : array_like, optional
        How late each photon arrives.
    gamma : float, optional
        The mode matching: by default a result's own, or else 1.
    gram : array_like, optional
        The whole overlaps, in place of the three arguments before.
    **options
        The keywords of `distribution`, such as ``clicks`` and ``outputs``.
    """
    if gram is not None:
        if spectra or delays_fs is not None or gamma is not None:
            raise InputError("a Gram matrix takes the place of spectra, delays and γ: give either")
        overlaps, gamma = as_matrix(gram, "gram"), 1.0
    elif spectra:
        overlaps = gram_matrix(_one_for_each(spectra, len(inputs)), delays_fs)
    elif delays_fs is not None:
        raise InputError("what a delay does depends on the photons' spectra: give those too")
    else:
        overlaps = np.ones((len(inputs), len(inputs)), dtype=complex)

    def chances(unitary: Matrix, matching: float) -> dict[Outcome, float]:
        own = mismatched(overlaps, matching)
        if outcome is None:
            return distribution(unitary, inputs, own, **options)
        return {tuple(outcome): probability(unitary, inputs, outcome, own, **options)}

    estimate, *replicates = estimate_and_replicates(matrix, gamma)
    begun, found = time.perf_counter(), chances(*estimate)
    if not hasattr(matrix, "replicates"):
        return Prediction(found, None)
    values, warnings = np.array(list(found.values())), []
    conjugate = chances(estimate[0].conj(), estimate[1])
    if (gap := np.abs(values - [conjugate.get(key, 0) for key in found]).max()) > 1e-9:
        warnings.append(
            "these photons tell the matrix from its conjugate, which a characterization cannot: "
            f"probabilities may be off by {gap:.2g} more. A three-photon scan can settle it"
        )
    if len(replicates) < 2:
        return Prediction(found, None, (*warnings, "the result has no replicates: no error bars"))
    squares, used = np.zeros(len(values)), 0
    for replicate in replicates:
        is_late = time.perf_counter() - begun > options.get("max_seconds", MAX_SECONDS)
        if is_late and used >= _FEWEST_REPLICATES:
            warnings.append(f"there was time for {used} of the {len(replicates)} replicates")
            break
        again = chances(*replicate)
        squares, used = squares + (values - [again.get(key, 0) for key in found]) ** 2, used + 1
    sigma = dict(zip(found, np.sqrt(squares / used).tolist(), strict=True))
    return Prediction(found, sigma, tuple(warnings))


def landscape(
    matrix: Any,
    inputs: Sequence[int],
    outcome: Sequence[int],
    spectra: Sequence[Spectrum],
    *,
    delays_fs: ArrayLike | None = None,
    gamma: float | None = None,
    points: int = 41,
    **options: Any,
) -> Landscape:
    """Return an outcome's probability as the first photon, or the first two of more, are delayed.

    The arguments are those of `predict`. ``points`` delays, over two dip widths on each side, are
    added to ``delays_fs``.
    """
    photons = len(inputs)
    if photons < 2 or points < 2:
        raise InputError("a landscape needs at least two photons and two points")
    spectra, axes = _one_for_each(spectra, photons), min(photons - 1, 2)
    unitary, matching = estimate_and_replicates(matrix, gamma)[0]
    gram_matrix(spectra, delays_fs)
    rest = np.zeros(photons) if delays_fs is None else np.asarray(delays_fs, dtype=float)
    width_fs = max(Envelope.from_spectra(each, each).fwhm_fs for each in spectra)
    axis = np.linspace(-1, 1, points) * (_LANDSCAPE_FWHM * width_fs + np.ptp(rest))
    options["max_seconds"] = options.get("max_seconds", MAX_SECONDS) / points**axes * 10
    values = np.empty((points,) * axes)
    for place in np.ndindex(values.shape):
        delays = rest + np.pad(axis[list(place)], (0, photons - axes))
        gram = gram_matrix(spectra, delays, matching)
        values[place] = probability(unitary, inputs, outcome, gram, **options)
    return Landscape(tuple(outcome), axis, values)
