"""Monte Carlo comparisons of the methods."""

from __future__ import annotations

import json
from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal

import numpy as np

from lab_driver._brief import brief_repr
from lab_driver._parallel import open_executor, ordered_map
from lab_driver._types import Floats, Progress
from lab_driver.errors import InputError
from lab_driver.formats._internal import PathLike, new_files, to_json
from lab_driver.optics import Spectrum
from lab_driver.study._trial import Batch, run_batch

STUDY_VERSION = 1
FAR_OFF = 0.1
_BATCH_TRIALS = 10
_METHODS = {
    "counts": ("joint", "stepwise", "laing-obrien", "gaussian"),
    "gamma": ("joint", "stepwise", "uncalibrated"),
}
_VALUES = {
    "counts": tuple(10 ** np.arange(4, 10.1, 0.5)),
    "gamma": (*(1 - 2 ** -np.arange(4, 10.1, 0.5)), 1.0),
}


@dataclass(frozen=True, eq=False)
class Study:
    """The errors of several methods, against the counts or against γ.

    Attributes
    ----------
    kind : {"counts", "gamma"}
    values : ndarray
        The counts a point in the wings, or γ.
    trace_distance, frobenius_error : dict
        For each method, a row for each value and a column for each trial; NaN where it gave up.
        The first is taken with a real first row and column, as published, and the second after
        the best port phases.
    bound : ndarray
        The Cramér-Rao bound of the Frobenius error, in the same shape.
    """

    kind: str
    values: Floats
    trace_distance: dict[str, Floats]
    frobenius_error: dict[str, Floats]
    bound: Floats

    __repr__ = brief_repr

    def summary(self) -> dict[str, Any]:
        """Return each method's mean, median and share of trials above 0.1, as plain data."""
        methods = {
            method: {
                "mean": np.nanmean(errors, axis=1),
                "median": np.nanmedian(errors, axis=1),
                "far_off": np.mean(~(errors <= FAR_OFF), axis=1),
                "median_frobenius": np.nanmedian(self.frobenius_error[method], axis=1),
            }
            for method, errors in self.trace_distance.items()
        }
        head = {"format": "lab_driver.study", "version": STUDY_VERSION, "kind": self.kind}
        body = {"trials": self.bound.shape[1], "values": self.values, "methods": methods}
        return to_json(head | body | {"median_bound": np.nanmedian(self.bound, axis=1)})

    def save(self, folder: PathLike) -> Path:
        """Write ``study-KIND.json`` and ``study-KIND.png``, and return the picture's path."""
        name = f"study-{self.kind}"
        with new_files(folder) as scratch:
            (scratch / f"{name}.json").write_text(json.dumps(self.summary()), encoding="utf-8")
            self._figure().savefig(scratch / f"{name}.png", dpi=110)
        return Path(folder) / f"{name}.png"

    def _figure(self) -> Any:
        from matplotlib.figure import Figure

        figure, summary = Figure(figsize=(10, 4), layout="constrained"), self.summary()
        published, aligned = figure.subplots(1, 2)
        for method, figures in summary["methods"].items():
            (line,) = published.plot(self.values, figures["mean"], "o-", markersize=4, label=method)
            published.plot(self.values, figures["median"], ":", color=line.get_color())
            aligned.plot(self.values, figures["median_frobenius"], "o-", markersize=4, label=method)
        aligned.plot(self.values, summary["median_bound"], "k--", label="Cramér-Rao bound")
        published.set(ylabel="trace distance", title="mean, and median (dotted)")
        aligned.set(ylabel="Frobenius error", title="median, after the best port phases")
        by_counts = self.kind == "counts"
        for axes in (published, aligned):
            axes.set(xscale="log" if by_counts else "linear", yscale="log")
            axes.set_xlabel("coincidences a point in the wings" if by_counts else "mode matching γ")
            axes.grid(alpha=0.3)
        figure.legend(*aligned.get_legend_handles_labels(), loc="outside lower center", ncols=5)
        figure.suptitle(f"{summary['trials']} Haar-random matrices at each point")
        return figure


def run_study(
    kind: Literal["counts", "gamma"],
    *,
    trials: int = 50,
    modes: int = 4,
    values: Sequence[float] | None = None,
    spectra: Sequence[Spectrum] = (),
    seed: int = 0,
    executor: Executor | None = None,
    scheduler: str | None = None,
    workers: int | None = None,
    progress: Progress | None = None,
) -> Study:
    """Characterize simulated Haar-random matrices at the published settings, by each method.

    Parameters
    ----------
    kind : {"counts", "gamma"}
        What varies: the coincidences a point, or the mode matching.
    trials, modes, seed : int
    values : sequence of float, optional
        In place of the published ones.
    spectra : sequence of Spectrum
        One for both photons, or two. By default they are built in.
    executor, scheduler, workers : optional
        A ``concurrent.futures`` executor, a Dask scheduler's address, or a number of local
        processes. All give the same result.
    progress : callable, optional
        Called as ``progress(label, done, total)``.

    Returns
    -------
    Study
        Each method's errors, with a row for each value and a column for each trial.

    Examples
    --------
    >>> study = run_study("counts", trials=1, modes=3, values=[1e4], workers=1)
    >>> study.frobenius_error["joint"].shape
    (1, 1)
    """
    if kind not in _METHODS:
        raise InputError(f"a study varies counts or gamma, not {kind!r}")
    points = np.array(_VALUES[kind] if values is None else values, dtype=float)
    highest = 1e12 if kind == "counts" else 1.0
    if not len(points) or not ((points > 0) & (points <= highest)).all():
        raise InputError(f"the values of {kind} must be above 0 and at most {highest:g}")
    if not (1 <= trials <= 10**6 and 2 <= modes <= 32 and seed >= 0 and len(spectra) <= 2):
        raise InputError("a study takes 1 to 10^6 trials, 2 to 32 ports and at most 2 spectra")
    samples = tuple((tuple(s.wavelength_nm.tolist()), tuple(s.intensity.tolist())) for s in spectra)
    batches = [
        Batch(
            seed,
            range(first, min(first + _BATCH_TRIALS, trials)),
            modes,
            0.98 if kind == "counts" else value,
            value if kind == "counts" else 1e8,
            100 if kind == "counts" else 50,
            _METHODS[kind],
            samples * 2 if len(samples) == 1 else samples,
        )
        for value in points.tolist()
        for first in range(0, trials, _BATCH_TRIALS)
    ]
    parts = []
    with open_executor(executor, scheduler=scheduler, workers=workers) as pool:
        for part in ordered_map(pool, run_batch, batches):
            parts.append(part)
            if progress:
                progress(f"study of {kind}", len(parts), len(batches))
    found = np.concatenate(parts).reshape(len(points), trials, -1, 2)
    distance, error = (
        {method: found[:, :, column, metric] for column, method in enumerate(_METHODS[kind])}
        for metric in (0, 1)
    )
    return Study(kind, points, distance, error, found[:, :, -1, 1])
