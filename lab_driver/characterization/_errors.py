"""Error bars of the joint fit: from its information, or from a parametric bootstrap."""

from __future__ import annotations

import copy
from dataclasses import replace

import numpy as np

from lab_driver._types import Floats, Matrix, Progress
from lab_driver.characterization._goodness import misfit
from lab_driver.characterization._likelihood import Fit, Likelihood
from lab_driver.optics._internal import Gauge, draw_counts, make_real

_TESTED_REPLICATES = 200
_CONVERGED = 0.02


def entry_changes(model: Likelihood, unitary: Matrix, steps: Floats, gauge: Gauge | None) -> Matrix:
    """Return how each step changes U, to first order.

    The change is in the reported gauge, or without one, after the best port phases.
    """
    changes = 1j * unitary @ model.generator(steps)
    if gauge is None:
        power, twist = np.abs(unitary) ** 2, (changes * unitary.conj()).imag
        normal = np.block([[np.eye(len(power)), power], [power.T, np.eye(len(power))]])
        phases = np.hstack([twist.sum(axis=2), twist.sum(axis=1)]) @ np.linalg.pinv(normal, 1e-10)
        rows, columns = np.split(phases, 2, axis=1)
        return changes - 1j * unitary * (rows[:, :, None] + columns[:, None, :])
    for row, column, reaches_row in gauge.entries:
        turn = 1j * (changes[:, row, column] / unitary[row, column]).imag[:, None]
        if reaches_row:
            changes[:, row] -= turn * unitary[row]
        else:
            changes[:, :, column] -= turn * unitary[:, column]
    return changes * np.exp(1j * np.angle(make_real(unitary, gauge.entries) * unitary.conj()))


def square_root(covariance: Floats) -> Floats:
    """Return steps, one in each row, whose outer products add up to a covariance."""
    scale = np.sqrt(covariance.diagonal().clip(1e-300))
    correlation = covariance / scale / scale[:, None]
    try:
        return np.linalg.cholesky(correlation + 1e-10 * np.eye(len(scale))).T * scale
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(correlation)
        return (vectors * np.sqrt(values.clip(0))).T * scale


def linear_sigma(model: Likelihood, unitary: Matrix, steps: Floats, gauge: Gauge | None) -> Matrix:
    """Return the standard errors of Re U and Im U that the `square_root` of a covariance gives."""
    variance = np.zeros(unitary.shape, dtype=complex)
    for start in range(0, len(steps), 256):
        changes = entry_changes(model, unitary, steps[start : start + 256], gauge)
        variance += (changes.real**2).sum(axis=0) + 1j * (changes.imag**2).sum(axis=0)
    return np.sqrt(variance.real) + 1j * np.sqrt(variance.imag)


def spread(replicates: Matrix, unitary: Matrix) -> Matrix:
    """Return the rms distance of replicates from the estimate, for Re U and Im U."""
    offset = replicates - unitary
    return np.sqrt((offset.real**2).mean(axis=0)) + 1j * np.sqrt((offset.imag**2).mean(axis=0))


def resample(
    model: Likelihood,
    fit: Fit,
    covariance: Floats,
    flat: bool,
    count: int,
    rng: np.random.Generator,
    progress: Progress | None,
) -> tuple[Matrix, Floats, list[tuple[float, float]]]:
    """Fit counts drawn from the fit; return each U, each γ, and the statistics of misfit."""
    trial = copy.copy(model)
    blocks = model.block_of_curve[model.curve_of_cell]
    dispersion = 1 / model.cells.weight[blocks] if (model.cells.weight != 1).any() else 1.0
    calibrated = (model.calibration.sigma or 0.0) < 1
    shakes = square_root(covariance[: model.turns, : model.turns]) if flat else None
    unitaries, gammas, statistics = [], [], []
    for done in range(count):
        if progress:
            progress("bootstrap", done, count)
        trial.counts = draw_counts(rng, fit.mean, dispersion)
        if calibrated:
            value = rng.normal(fit.state.gamma, model.calibration.sigma or 0.0)
            trial.calibration = replace(model.calibration, value=value)
        if shakes is None:
            refit = _chord(trial, trial.evaluate(fit.state), covariance)
        else:
            step = np.zeros(model.size)
            step[: model.turns] = rng.normal(size=model.turns) @ shakes
            refit = trial.maximize(trial.moved(fit.state, step), _CONVERGED, rounds=40)
        unitaries.append(refit.state.unitary)
        gammas.append(refit.state.gamma)
        if done < _TESTED_REPLICATES:
            statistics.append(misfit(trial, refit).statistics)
    return np.array(unitaries), np.array(gammas), statistics


def _chord(model: Likelihood, fit: Fit, covariance: Floats) -> Fit:
    """Climb with the information of the original fit, which is nearly that of a replicate."""
    for _ in range(6):
        score = model.derivatives(fit, with_fisher=False)[0]
        step = covariance @ score
        if step @ score < _CONVERGED * max(1.0, model.size / 100):
            return fit
        trial = model.evaluate(model.moved(fit.state, step))
        if trial.deviance > fit.deviance:
            break
        fit = trial
    return model.maximize(fit.state, _CONVERGED, rounds=40)
