"""A stored three-photon run against a matrix."""

import json
from pathlib import Path
from typing import Any

from lab_driver.errors import InputError
from lab_driver.formats._internal import (
    PathLike,
    comparison_to_json,
    unused_paths,
    write_new_text,
)
from lab_driver.multiphoton import Comparison
from lab_driver.runs import compare_three_folds
from lab_driver.runs._internal import load_run


def compare_three_photons(
    run: PathLike,
    matrix: Any,
    out: PathLike | None = None,
    *,
    gamma: float | None = None,
    seed: int = 0,
    salvage: bool = False,
) -> tuple[Comparison, Path | None]:
    """Test a stored three-photon run against a matrix or a result.

    With a folder ``out``, this writes ``comparison.json`` and a figure, whose path it returns. The
    mode matching comes from the run's two-fold counts, unless ``gamma`` is given.

    Returns
    -------
    comparison : Comparison
        Its ``model_fits`` says whether the three-fold counts agree with the matrix.
    picture : Path or None
        The figure, if ``out`` is given.

    Examples
    --------
    >>> from lab_driver.bench import Bench, measure_three_photons, simulated_bench
    >>> with Bench(simulated_bench(3), protocol="scattershot") as bench:
    ...     run, truth = measure_three_photons(bench, "three", points=3), bench.table.matrix
    >>> comparison, _ = compare_three_photons(run, truth)
    >>> comparison.model_fits
    True
    """
    if (recording := load_run(run, salvage=salvage)) is None:
        raise InputError(f"{run}: is not a run")
    try:
        comparison = compare_three_folds(recording, matrix, gamma=gamma, seed=seed)
    except InputError as error:
        raise InputError(f"{run}: {error}") from None
    if out is None:
        return comparison, None
    from lab_driver.report import draw_comparison
    from lab_driver.report._internal import save_figure

    numbers, picture = unused_paths(Path(out), "comparison.json", "comparison.png")
    write_new_text(numbers, json.dumps(comparison_to_json(comparison)) + "\n")
    return comparison, save_figure(draw_comparison(comparison), picture)
