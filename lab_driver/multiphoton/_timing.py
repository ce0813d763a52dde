"""When three photons arrive, and how well they match, from their two-fold counts."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from lab_driver._caveats import warn_all
from lab_driver._types import Floats, Matrix
from lab_driver.multiphoton._comparison import expected_counts
from lab_driver.optics import Envelope, Spectrum

# How far a pair's mode matching may be from what was expected of it, and the dips' width from that
# of the spectra. Both are relative, and hold only where the counts say nothing.
_MATCHING_SPREAD, _WIDTH_SPREAD = 0.05, 0.05


class Timing(NamedTuple):
    """How three photons meet.

    Attributes
    ----------
    arrivals_fs : ndarray, shape (3,)
        When each arrives with its stage at zero.
    matching : ndarray, shape (3, 3)
        The mode matching of each pair.
    narrowing : float
        The factor on delays that turns the spectra's dips into the measured ones.
    """

    arrivals_fs: Floats
    matching: Floats
    narrowing: float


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
    expected_matching: Floats,
    rng: np.random.Generator,
    replicates: int,
) -> list[Timing]:
    """Return the best timing, and then replicates that scatter by its errors.

    ``delays_fs`` is what the stages add to each photon at each point. Of ``expected_matching``,
    only how the pairs differ is used.
    """
    from scipy.optimize import least_squares

    envelopes = [Envelope.from_spectra(spectra[a], spectra[b]) for (a, b), *_ in pairs]
    width_fs, upper = envelopes[0].fwhm_fs, np.triu_indices(3, 1)
    ratios = expected_matching[upper].clip(0.01) / expected_matching[upper].clip(0.01).mean()
    start = np.array([*start_fs / width_fs, 0.9, 0, 0, 0, 0])

    def timing(x: Floats) -> Timing:
        arrivals, (gamma,), unlike, (narrowing,) = np.split(x, [2, 3, 6])
        matching = np.zeros((3, 3))
        matching[upper] = gamma * ratios * (1 + _MATCHING_SPREAD * unlike)
        arrivals_fs = np.append(arrivals * width_fs, 0)
        return Timing(arrivals_fs, matching + matching.T, 1 + _WIDTH_SPREAD * narrowing)

    def residuals(x: Floats) -> Floats:
        arrivals_fs, matching, narrowing = timing(x)
        times, parts = (delays_fs + arrivals_fs) * narrowing, [x - start]
        for pair, envelope in zip(pairs, envelopes, strict=True):
            (a, b), (i, j) = pair.photons, pair.outputs.T
            direct, swapped = columns[i, a] * columns[j, b], columns[j, a] * columns[i, b]
            dips = np.outer(2 * (direct * swapped.conj()).real, envelope(times[:, a] - times[:, b]))
            rates = (abs(direct) ** 2 + abs(swapped) ** 2)[:, None] + matching[a, b] * dips
            mean = expected_counts(rates.T, pair.exposure, pair.counts.T, pair.background.T).T
            parts.append(2 * (np.sqrt(mean.clip(0) + 0.375) - np.sqrt(pair.counts + 0.375)).ravel())
        return np.concatenate(parts)

    fit = least_squares(residuals, start)
    if not fit.success:
        warn_all(["the fit of the photons' arrival times did not converge"])
    draws = rng.multivariate_normal(fit.x, np.linalg.inv(fit.jac.T @ fit.jac), replicates)
    found = map(timing, [fit.x, *draws])
    return [each._replace(matching=each.matching.clip(0, 1)) for each in found]
