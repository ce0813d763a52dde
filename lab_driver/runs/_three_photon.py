"""A three-photon run against a matrix."""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from lab_driver._caveats import is_result, unfit, warn_all
from lab_driver._types import Matrix
from lab_driver.errors import InputError
from lab_driver.multiphoton import Comparison, gram_matrix
from lab_driver.multiphoton._internal import (
    Interferometer,
    PairCounts,
    Timing,
    compare,
    fit_timing,
    mismatched,
)
from lab_driver.runs._points import SCAN
from lab_driver.runs._recording import Recording
from lab_driver.runs._scattershot import HeraldedCounts

_REPLICATES = 200


def check_size(matrix: Any, modes: int, inputs: Sequence[int] = ()) -> None:
    """Refuse a matrix that is not of this many ports, or a part of one that lacks these inputs."""
    if is_result(matrix) and matrix.unitary is None:
        if (highest := max(*matrix.inputs, *matrix.outputs) + 1) > modes:
            raise InputError(f"the interferometer has {modes} ports, and the result has {highest}")
        if len(Interferometer.of(matrix, inputs).outputs) < 3:
            raise InputError("a three-photon test needs a result with three or more outputs")
    elif (shape := np.shape(getattr(matrix, "unitary", matrix))) != (modes, modes):
        raise InputError(f"the interferometer has {modes} ports, and the matrix the shape {shape}")


def compare_three_folds(
    recording: Recording, matrix: Any, *, gamma: float | None = None, seed: int = 0
) -> Comparison:
    """Test the counts of `scan_three_photons` against a matrix or a characterization result.

    The run's own two-fold counts give the zeros of delay, the dips' width, and each pair's mode
    matching unless ``gamma`` is given. A result may be lossy, or hold only some of the ports.

    Returns
    -------
    Comparison
        Its ``model_fits`` says whether the three-fold counts agree with the matrix.

    Examples
    --------
    >>> from lab_driver.bench import Bench, measure_three_photons, simulated_bench
    >>> with Bench(simulated_bench(3), protocol="scattershot") as bench:
    ...     run, truth = measure_three_photons(bench, "three", points=3), bench.table.matrix
    >>> compare_three_folds(Recording.replay(read_documents(run)), truth).model_fits
    True
    """
    about, rng = recording.about, np.random.default_rng(seed)
    if about["protocol"] != "three-photon":
        raise InputError(f"this is a {about['protocol']} run, and not a three-photon one")
    check_size(matrix, about["modes"], about["inputs"])
    warn_all(unfit(matrix))
    scanned = [point for point in recording.points if point.step == SCAN]
    grid, everything = HeraldedCounts(scanned), HeraldedCounts(recording.points)
    inputs, sources = about["inputs"], about["sources"]
    spectra = [recording.spectra[source] for source in sources]
    device = Interferometer.of(matrix, inputs, port_losses=False)
    ports = np.array(device.outputs)
    estimate, *replicates = (draw.matrix[:, device.columns] for draw in device.draws)

    two = np.column_stack(np.triu_indices(len(ports), 1))
    pairs = []
    for a, b in itertools.combinations(range(3), 2):
        chosen = (sources[a], sources[b])
        found = everything.counts(chosen, ports[two].tolist())
        pairs.append(PairCounts((a, b), two, *found, everything.exposure(chosen)))
    staged, all_staged = (
        np.column_stack([each.delays_fs(source) for source in sources])
        for each in (grid, everything)
    )
    # The plan begins where all three photons meet.
    start_fs, expected = -staged[0, :2], device.draws[0].matching
    timings = fit_timing(estimate, spectra, all_staged, pairs, start_fs, expected, rng, _REPLICATES)

    def model(columns: Matrix, timing: Timing) -> tuple[Matrix, Matrix]:
        times = (staged + timing.arrivals_fs) * timing.narrowing
        factors = mismatched(np.ones((3, 3), complex), timing.matching if gamma is None else gamma)
        return columns, factors * np.array([gram_matrix(spectra, row) for row in times])

    best, *others = timings
    models = [model(estimate, best), *map(model, itertools.cycle(replicates or [estimate]), others)]
    three = np.array(list(itertools.combinations(range(len(ports)), 3)))
    counts, background = (part.T for part in grid.counts(sources, ports[three].tolist()))
    if not counts.any():
        raise InputError("the run holds no three-fold count: count longer at each point")
    matching = float(best.matching[np.triu_indices(3, 1)].mean()) if gamma is None else gamma
    arrivals, exposure = staged + best.arrivals_fs, grid.exposure(sources)
    comparison = compare(three, arrivals, counts, background, exposure, models, matching, rng)
    return replace(comparison, outputs=ports[three])
