"""When three photons arrive, and how well they match, from their two-fold counts."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from lab_driver._types import Floats, Matrix
from lab_driver.multiphoton._comparison import expected_counts
from lab_driver.optics import Envelope, Spectrum


class PairCounts(NamedTuple):
    """The coincidences of two photons: a row for each pair of outputs, a column for each point."""

    photons: tuple[int, int]
    outputs: NDArray[np.int64]
    counts: Floats
    background: Floats
    exposure: Floats


def fit_timing(
    columns: Matrix,
    spectra: Sequence[Spectrum],
    delays_fs: Floats,
    pairs: Sequence[PairCounts],
    start_fs: Floats,
) -> tuple[Floats, Floats]:
    """Return the first two photons' arrivals after the third and γ, with their covariance.

    ``delays_fs`` is what the stages add to each photon at each point.
    """
    from scipy.optimize import least_squares

    envelopes = [Envelope.from_spectra(spectra[a], spectra[b]) for (a, b), *_ in pairs]
    scale = np.array([envelopes[0].fwhm_fs, envelopes[0].fwhm_fs, 1.0])
    start = np.array([*start_fs, 0.9]) / scale

    def residuals(x: Floats) -> Floats:
        times, parts = delays_fs + np.array([*(x * scale)[:2], 0]), [x - start]
        for pair, envelope in zip(pairs, envelopes, strict=True):
            (a, b), (i, j) = pair.photons, pair.outputs.T
            direct, swapped = columns[i, a] * columns[j, b], columns[j, a] * columns[i, b]
            dips = np.outer(2 * (direct * swapped.conj()).real, envelope(times[:, a] - times[:, b]))
            rates = (abs(direct) ** 2 + abs(swapped) ** 2)[:, None] + x[2] * dips
            mean = expected_counts(rates.T, pair.exposure, pair.counts.T, pair.background.T).T
            parts.append(2 * (np.sqrt(mean.clip(0) + 0.375) - np.sqrt(pair.counts + 0.375)).ravel())
        return np.concatenate(parts)

    fit = least_squares(residuals, start, bounds=([-np.inf, -np.inf, 0], [np.inf, np.inf, 1]))
    return fit.x * scale, np.linalg.inv(fit.jac.T @ fit.jac) * np.outer(scale, scale)
