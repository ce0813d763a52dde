"""Analysers that pass some of the wrong polarization.

What leaks does not interfere with the rest, so it is a background, which follows from the fit.
There is one share for the detectors of H and one for those of V, since a splitter reflects less
cleanly than it transmits.
"""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from lab_driver._types import Floats
from lab_driver.characterization._choice.solution import Solution
from lab_driver.characterization._fit.information import Information
from lab_driver.characterization._polarization.problem import optics_of
from lab_driver.characterization._polarization.transfer import PolarizedMatrix
from lab_driver.characterization._terms import kernel

_CLEAR_CHI2 = 9.0
_ROUNDS = 4
_MOST = 0.2


def _leaking(solution: Solution) -> Floats:
    """Return the counts that a leak of 1 would add to each cell, for each of the two axes."""
    transfer, light = solution.model.transfer, solution.fit.light
    assert solution.counts and isinstance(transfer, PolarizedMatrix)
    term, found = solution.counts
    crossed, cells = transfer.amplitudes(solution.fit.state, crossed=True), term.cells
    added = np.zeros((2, len(term.counts)))
    for detector, beam in enumerate(optics_of(term.blocks[0]).detectors):
        amplitudes = light.amplitudes.copy()
        amplitudes[:, :, detector] = crossed[:, :, detector]
        levels = kernel.curve_levels(cells, amplitudes, light.gain, 0.0)
        levels *= (cells.outputs == detector).any(axis=1, keepdims=True)
        baseline, contrast = levels[term.curve_of_cell].T
        added[beam.axis] += term.lit(found) * (baseline + contrast * light.overlap[cells.point])
    return added.clip(0)


def _slopes(solution: Solution, added: Floats, known: Information) -> tuple[Floats, Floats]:
    """Return the score and the information of the leaks, when all else follows them."""
    assert solution.counts
    (term, found), model = solution.counts, solution.model
    group, light = term.cells.group, (found.mean - term.cells.background).clip(0)
    weight = term.cells.weight[term.block_of_curve[term.curve_of_cell]] / found.mean
    pulls, added = [], added.copy()
    for own in added:
        # Each group's brightness takes up what looks like more of its own light.
        shared, total = (np.bincount(group, weight * light * each) for each in (own, light))
        own -= light * (shared / total.clip(1e-300))[group]
        leaky = copy.copy(term)
        leaky.counts = found.mean + own
        pulls.append(model.with_terms([leaky]).slopes(solution.fit, with_fisher=False).score)
    fisher = (added * weight) @ added.T - np.array(pulls) @ known.solve(np.array(pulls)).T
    return (added * weight) @ (term.counts - found.mean), fisher + np.eye(2) / _MOST**2


def _with_leaks(solution: Solution) -> Solution:
    """Return the fit with the leaks that its counts show, as part of their background."""
    for _ in range(_ROUNDS):
        assert solution.counts
        term, old = solution.counts[0], np.array(solution.problem.leaks)[:, 0]
        added = _leaking(solution)
        score, fisher = _slopes(solution, added, solution.information)
        covariance = np.linalg.inv(fisher)
        step = (old + covariance @ score).clip(0, _MOST) - old
        gain = 2 * score @ step - step @ fisher @ step
        shown = gain > (0.5 if old.any() else _CLEAR_CHI2)
        leaks = tuple(zip(old + shown * step, np.sqrt(covariance.diagonal()), strict=True))
        solution = replace(solution, problem=replace(solution.problem, leaks=leaks))
        if not shown:
            break
        blocks = []
        for number, block in enumerate(term.blocks):
            background = block.curves.background.copy()
            background[block.curves.seen] += step @ added[:, term.cells_of(number)]
            curves = replace(block.curves, background=background.clip(0))
            blocks.append(replace(block, curves=curves))
        solution = solution.rebuilt(blocks)
    return solution


def tuned_with_leaks(solution: Solution, tune: Callable[[Solution], Solution]) -> Solution:
    """Fit the leaks and tune the other flaws in turn, since each can stand in for the other."""
    solution = tune(solution)
    for _ in range(_ROUNDS):
        before, solution = solution, _with_leaks(solution)
        if solution.fit is before.fit:
            break
        solution = tune(solution)
    return solution
