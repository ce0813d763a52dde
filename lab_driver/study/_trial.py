"""One simulated characterization, analysed by several methods."""

from __future__ import annotations

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from lab_driver.characterization._internal import quick_estimate
from lab_driver.errors import InputError
from lab_driver.optics import Spectrum, fix_gauge, frobenius_error, haar_unitary
from lab_driver.simulators import simulate_counts

# The settings of Dhand, Khalid, Lu and Sanders's simulations.
_PHOTONS_AN_INPUT = 1e8
_TRANSMISSION_IN, _TRANSMISSION_OUT = 0.31, 0.27

Samples = tuple[tuple[float, ...], tuple[float, ...]]


@dataclass(frozen=True)
class Batch:
    """Some trials at one setting. It is plain data, so that any executor can carry it."""

    seed: int
    trials: range
    modes: int
    gamma: float
    counts: float
    delays: int
    methods: tuple[str, ...]
    spectra: tuple[Samples, ...]


@lru_cache(maxsize=8)
def _spectrum(samples: Samples) -> Spectrum:
    return Spectrum(*samples)


def run_batch(batch: Batch) -> np.ndarray:
    """Return the trace distance and the Frobenius error, by trial and method; then the bound."""
    found = np.full((len(batch.trials), len(batch.methods) + 1, 2), np.nan)
    for row, trial in enumerate(batch.trials):
        truth = haar_unitary(batch.modes, np.random.default_rng([batch.seed, trial]))
        counts = simulate_counts(
            truth,
            seed=np.random.default_rng(
                [batch.seed, trial, round(batch.counts), round(1e6 * batch.gamma)]
            ),
            gamma=batch.gamma,
            singles=_PHOTONS_AN_INPUT / batch.modes,
            pairs=batch.counts,
            delays=batch.delays,
            spectra=[_spectrum(samples) for samples in batch.spectra] or None,
            input_transmission=np.full(batch.modes, _TRANSMISSION_IN),
            output_transmission=np.full(batch.modes, _TRANSMISSION_OUT),
            equal_wings=True,
        )
        for column, method in enumerate(batch.methods):
            try:
                unitary, bound = quick_estimate(counts, method)
            except InputError:
                continue
            # The published figures fix the phases on the first row and column, not at their best.
            distance = np.linalg.norm(fix_gauge(unitary) - fix_gauge(truth), "nuc") / 2
            found[row, column] = distance, frobenius_error(unitary, truth)
            if bound is not None:
                found[row, -1, 1] = bound
    return found
