"""A three-photon run against a matrix."""

import itertools
from typing import Any

import numpy as np

from lab_driver.errors import InputError
from lab_driver.multiphoton import Comparison, gram_matrix
from lab_driver.multiphoton._internal import (
    PairCounts,
    compare,
    estimate_and_replicates,
    fit_timing,
)
from lab_driver.runs._points import SCAN
from lab_driver.runs._recording import Recording
from lab_driver.runs._scattershot import HeraldedCounts

_REPLICATES = 200


def check_size(matrix: Any, modes: int) -> None:
    """Refuse a matrix or a result that is not of this many ports."""
    if (shape := np.shape(getattr(matrix, "unitary", matrix))) != (modes, modes):
        raise InputError(f"the interferometer has {modes} ports, and the matrix the shape {shape}")


def compare_three_folds(
    recording: Recording, matrix: Any, *, gamma: float | None = None, seed: int = 0
) -> Comparison:
    """Test the counts of `scan_three_photons` against a matrix or a characterization result.

    The run's own two-fold counts give the zeros of delay, and the mode matching unless ``gamma``
    is given.
    """
    about, rng = recording.about, np.random.default_rng(seed)
    if about["protocol"] != "three-photon":
        raise InputError(f"this is a {about['protocol']} run, and not a three-photon one")
    check_size(matrix, about["modes"])
    scanned = [point for point in recording.points if point.step == SCAN]
    grid, everything = HeraldedCounts(scanned, about), HeraldedCounts(recording.points, about)
    inputs, sources = about["inputs"], about["sources"]
    spectra = [recording.spectra[source] for source in sources]
    estimate, *replicates = (u[:, inputs] for u, _ in estimate_and_replicates(matrix, None))

    two = np.column_stack(np.triu_indices(grid.modes, 1))
    pairs = []
    for a, b in itertools.combinations(range(3), 2):
        chosen = (sources[a], sources[b])
        found = everything.counts(chosen, two.tolist())
        pairs.append(PairCounts((a, b), two, *found, everything.exposure(chosen)))
    staged, all_staged = (
        np.column_stack([each.delays_fs(source) for source in sources])
        for each in (grid, everything)
    )
    # The plan begins where all three photons meet.
    timing, covariance = fit_timing(estimate, spectra, all_staged, pairs, -staged[0, :2])

    def times_and_gamma(values: np.ndarray) -> tuple[np.ndarray, float]:
        matching = float(np.clip(values[2], 0, 1)) if gamma is None else gamma
        return staged + np.array([*values[:2], 0]), matching

    def model(columns: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        times, matching = times_and_gamma(values)
        return columns, np.array([gram_matrix(spectra, row, matching) for row in times])

    draws = rng.multivariate_normal(timing, covariance, _REPLICATES)
    models = [
        model(estimate, timing),
        *map(model, itertools.cycle(replicates or [estimate]), draws),
    ]
    three = np.array(list(itertools.combinations(range(grid.modes), 3)))
    counts, background = (part.T for part in grid.counts(sources, three.tolist()))
    if not counts.any():
        raise InputError("the run holds no three-fold count: count longer at each point")
    arrivals, matching = times_and_gamma(timing)
    exposure = grid.exposure(sources)
    return compare(three, arrivals, counts, background, exposure, models, matching, rng)
