"""Other maxima beside the fit's, which the data cannot rule out.

The singles fix |U|, and that leaves a few unitaries to choose from. Two of them lie close together
wherever the singles barely feel some direction, and only the coincidences tell them apart.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from lab_driver._types import Floats, Matrix
from lab_driver.characterization._choice.solution import Rival, Solution
from lab_driver.characterization._errors.bars import steadied
from lab_driver.characterization._fit.information import Information, Slopes
from lab_driver.characterization._fit.likelihood import Fit, Likelihood
from lab_driver.characterization._fit.optimizer import maximize
from lab_driver.characterization._fit.parameters import State
from lab_driver.optics import align, frobenius_error
from lab_driver.optics._internal import Symmetry

_PLAUSIBLE_DEVIANCE = 14.0
# Rivals that are less likely than this only widen the whole error bars.
LIKELY = 0.01
_DIRECTIONS = 3
_JUMP = 0.2
_MOST_VISITS = 6
_MOST_HINTS = 12
_MOST_ENTRIES = 256
# Far more than the test of the model needs to notice, since the estimate of it is rough.
_SAFE_DEVIANCE = 5000.0


def explore(solution: Solution) -> Solution:
    """Return the highest maximum near a solution or its near misses, and those nearly as high."""
    model, fit = solution.model, solution.fit
    if solution.matrix.size > _MOST_ENTRIES:
        return solution
    symmetry = solution.problem.symmetry
    found, visited = [fit], list[Fit]()
    hints = [_with_matrix(model, fit, state) for state in solution.near_misses[:_MOST_HINTS]]
    starts = hints
    while len(visited) < _MOST_VISITS:
        here = next((each for each in found if all(each is not seen for seen in visited)), None)
        if here is None:
            break
        visited.append(here)
        slopes = solution.slopes if here is fit else model.slopes(here)
        covariance = steadied(Information(slopes, model.parameters))[0].covariance
        apart = 2 * np.sqrt(covariance.diagonal()[: model.shaping_size].sum())
        starts += [model.moved(here.state, jump) for jump in _jumps(model, slopes, covariance)]
        starts += _mirrored(replace(solution, fit=here))
        while starts:
            other = maximize(model, starts.pop(), rounds=60)
            near_miss = other.deviance < found[0].deviance + 1.5 * _PLAUSIBLE_DEVIANCE
            if near_miss and all(_is_rival(other, each, apart, symmetry) for each in found):
                found = sorted([*found, other], key=lambda each: each.deviance)
            elif other.deviance < found[0].deviance - 0.5:
                found[0] = other
    best, *others = (f for f in found if f.deviance < found[0].deviance + _PLAUSIBLE_DEVIANCE)
    odds = np.exp([(best.deviance - other.deviance) / 2 for other in others])
    rivals = tuple(
        Rival(
            (symmetry.align if symmetry else align)(other.state["matrix"], best.state["matrix"]),
            share,
        )
        for other, share in zip(others, (odds / (1 + odds.sum())).tolist(), strict=True)
    )
    return solution if best is fit and not rivals else replace(solution, fit=best, rivals=rivals)


def _with_matrix(model: Likelihood, fit: Fit, state: State) -> State:
    own = {name: state[name] for name in ("efficiency", "loose") if name in state}
    return model.start(state["matrix"], fit.state | own)


def _mirrored(solution: Solution) -> Iterator[State]:
    """Yield the matrix with one column conjugated, where no dip would show that."""
    if "loss" not in solution.model.parameters.place and solution.problem.ports.complete:
        return
    if solution.problem.symmetry:
        return
    pairs = {frozenset(block.inputs) for block in solution.model.blocks if block.envelope}
    for column in range(solution.matrix.shape[1] * (len(pairs) > 1)):
        if len(own := [pair for pair in pairs if column in pair]) == 1:
            matrix, (partner,) = solution.matrix.copy(), own[0] - {column}
            matrix[:, column] = matrix[:, column].conj() * np.exp(2j * np.angle(matrix[:, partner]))
            yield solution.model.start(matrix, solution.fit.state)


def _is_rival(first: Fit, second: Fit, apart: float, symmetry: Symmetry | None) -> bool:
    """Return whether two maxima lie apart, in a way that some further dip could decide.

    No count can decide the conjugation of one block of a matrix, for example.
    """
    a, b = first.state["matrix"], second.state["matrix"]
    if symmetry:
        return bool(np.linalg.norm(symmetry.align(a, b) - b) > apart)
    if (distance := frobenius_error(a, b)) <= apart:
        return False
    loops = [np.einsum("ia,ib->iab", each, each.conj()) for each in (a, b)]
    own, other = (np.einsum("iab,jab->ijab", each, each.conj()).real for each in loops)
    return bool(np.linalg.norm(own - other) > 0.003 * distance * np.linalg.norm(own))


def _jumps(model: Likelihood, slopes: Slopes, covariance: Floats) -> Iterator[Floats]:
    """Yield steps along those of the loosest directions in which a rival could hide.

    Its distance goes as the singles' slope, and the coincidences charge for the square of that.
    Where they carry most of the information, there is only one maximum.
    """
    size, turns = model.parameters.size, model.shaping_size
    variances, directions = np.linalg.eigh(covariance[:turns, :turns])
    slots, place, factor = slopes.links
    single = np.array([block.envelope is None for block in model.blocks])
    for variance, direction in zip(variances[::-1][:_DIRECTIONS], directions.T[::-1], strict=False):
        nudge = covariance[:, :turns] @ direction / np.sqrt(variance)
        change = (nudge[place] * factor) @ np.eye(slopes.scores.shape[1])[slots]
        felt = np.einsum("bi,bij,bj->b", change, slopes.fishers, change)
        share = felt[single].sum() / max(np.abs(felt).sum(), 1e-300)
        hidden = share > 0.5 and share * (1 - share) * variances[0] < _SAFE_DEVIANCE * variance**2
        if hidden or variance > (_JUMP / 8) ** 2:
            jump = np.pad(_JUMP * direction, (0, size - turns))
            yield from (jump, -jump)


def share_out(
    replicates: Matrix, matrix: Matrix, rivals: Sequence[Rival], rng: np.random.Generator
) -> Matrix:
    """Return the replicates of ``matrix``, with each rival's share of them moved over to it."""
    moved, order, start = replicates.copy(), rng.permutation(len(replicates)), 0
    for rival in rivals:
        chosen = order[start : start + round(rival.probability * len(order))]
        moved[chosen] += rival.matrix - matrix
        start += len(chosen)
    return moved


def remarks(solution: Solution) -> list[str]:
    """Return the warning that the counts leave a choice, if they do."""
    if not (rivals := [rival for rival in solution.rivals if rival.probability > LIKELY]):
        return []
    farthest = max(float(np.linalg.norm(rival.matrix - solution.matrix)) for rival in rivals)
    others = "other matrices, up to" if len(rivals) > 1 else "another matrix,"
    return [
        f"the counts also allow {others} {farthest:.2g} away, with a probability of "
        f"{sum(rival.probability for rival in rivals):.0%}; the error bars include that, and more "
        "coincidences, or those of other inputs, would decide it"
    ]
