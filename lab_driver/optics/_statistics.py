"""What every bootstrap test shares."""

import numpy as np
from numpy.typing import ArrayLike

from lab_driver._types import Floats


def draw_counts(rng: np.random.Generator, mean: Floats, dispersion: ArrayLike = 1.0) -> Floats:
    """Return counts whose variance is ``dispersion`` times their mean."""
    excess = np.asarray(dispersion, dtype=float) - 1
    if (excess > 0).any():
        scale = np.maximum(excess, 1e-9)
        mean = rng.gamma(mean / scale, scale)
    return rng.poisson(mean).astype(float)


def deviance(counts: Floats, mean: Floats) -> Floats:
    """Return each count's share of the Poisson likelihood-ratio statistic."""
    from scipy.special import kl_div

    return 2 * kl_div(counts, np.maximum(mean, 1e-12))


def tail_probability(observed: float, replicates: ArrayLike) -> float:
    """Return how often a χ²-like statistic would be this large, given its bootstrap replicates.

    A scaled χ² with the replicates' mean and variance reaches further into the tail than counting
    them could.
    """
    from scipy.special import gammaincc

    values = np.asarray(replicates, dtype=float)
    mean, variance = float(values.mean()), float(values.var(ddof=1))
    if mean < 1e-9 or variance < 1e-18:
        return float(observed <= mean + 1e-6)
    return float(gammaincc(mean**2 / variance, max(observed, 0.0) * mean / variance))
