"""Fits of data that are drawn from a fit."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from lab_driver._types import Floats, Matrix, Progress
from lab_driver.characterization._choice.solution import Solution
from lab_driver.characterization._data.drift import against_total
from lab_driver.characterization._dip import dip_evidence, trial_zeros
from lab_driver.characterization._errors.budget import Statistical
from lab_driver.characterization._fit.information import Information
from lab_driver.characterization._fit.likelihood import Fit, Likelihood
from lab_driver.characterization._fit.optimizer import maximize
from lab_driver.optics._internal import draw_counts, tail_probability

_CONVERGED = 0.02


def resample(
    solution: Solution,
    errors: Statistical,
    count: int,
    rng: np.random.Generator,
    progress: Progress | None,
) -> tuple[Matrix, Floats]:
    """Return the matrix and the γ of each replicate.

    A prior is a measurement like any other, so its centre is redrawn too.
    """
    model, fit = solution.model, solution.fit
    parameters, turns = copy.copy(model.parameters), model.shaping_size
    values, widths = parameters.vector(fit.state), parameters.precision**-0.5
    redrawn = np.zeros(parameters.size)
    for name, place in parameters.place.items():
        redrawn[place] = name != "efficiency" and parameters.slices[name].centre is not None
    shakes = _shakes(errors, count, rng)
    if errors.flat and solution.large:
        # Drawing them all now frees the large matrix that they come from.
        shakes = iter(list(shakes))
    matrices, gammas = [], []
    for done in range(count):
        if progress:
            progress("bootstrap", done, count)
        terms = [
            term.redrawn(found, rng)
            for term, found in zip(model.terms, fit.predictions, strict=True)
        ]
        parameters.centre = rng.normal(values, widths * redrawn)
        trial = model.with_terms(terms).with_parameters(parameters)
        if not errors.flat:
            refit = _chord(trial, trial.evaluate(fit.state), errors.information)
        else:
            step = np.pad(next(shakes), (0, parameters.size - turns))
            refit = maximize(trial, trial.moved(fit.state, step), _CONVERGED, rounds=40)
        matrices.append(model.transfer.matrix(refit.state))
        gammas.append(model.overlap.matching(refit.state).mean())
    return np.array(matrices), np.array(gammas)


def _shakes(errors: Statistical, count: int, rng: np.random.Generator) -> Iterator[Floats]:
    """Yield random steps of the size of the error bars."""
    steps = errors.steps()
    for _ in range(count):
        yield rng.normal(size=len(steps)) @ steps


def _chord(model: Likelihood, fit: Fit, information: Information) -> Fit:
    """Climb with the information of the original fit, which is nearly that of a replicate."""
    for _ in range(6):
        score = model.score(fit, model.slopes(fit, with_fisher=False))
        score[model.parameters.pinned(fit.state, score)] = 0
        step = information.solve(score)
        if step @ score < _CONVERGED * max(1.0, model.parameters.size / 100):
            return fit
        trial = model.evaluate(model.moved(fit.state, step))
        if trial.deviance > fit.deviance:
            break
        fit = trial
    return maximize(model, fit.state, _CONVERGED, rounds=40)


def distinguishable_probability(solution: Solution, rng: np.random.Generator) -> float | None:
    """Return the p-value of the scans for photons that do not interfere at all."""
    if solution.counts is None:
        return None
    term, statistics = solution.counts[0], np.zeros(41)
    for block in term.blocks:
        if block.envelope is None or block.timing != "scanned":
            continue
        curves = against_total(block.curves) if block.brightness == "point" else block.curves
        zeros, flat = trial_zeros(curves.delay_fs, block.envelope)[::2], curves.flat
        for replicate in range(len(statistics)):
            counts = draw_counts(rng, flat, term.dispersion[1]) if replicate else curves.counts
            trial = replace(curves, counts=counts)
            statistics[replicate] += dip_evidence(trial, block.envelope, zeros).max()
    return tail_probability(statistics[0], statistics[1:]) if statistics.any() else None
