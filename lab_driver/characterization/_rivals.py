"""Other maxima beside the fit's, which few coincidences cannot rule out.

The singles fix |U|, and that leaves a few unitaries to choose from. Two of them lie close together
wherever the singles barely feel some direction, and only the coincidences tell them apart.
"""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from lab_driver._types import Floats, Matrix
from lab_driver.characterization._likelihood import Fit, Likelihood, State
from lab_driver.optics import align, frobenius_error

PLAUSIBLE_DEVIANCE = 9.0
_DIRECTIONS = 3
_JUMP = 0.2
_MOST_VISITS = 6
_MOST_MODES = 16
# Far more than the test of the model needs to notice, since the estimate of it is rough.
_SAFE_DEVIANCE = 5000.0


class Rival(NamedTuple):
    """Another matrix that the counts allow, and the probability that it is the true one."""

    unitary: Matrix
    probability: float


def explore(model: Likelihood, fit: Fit, hints: Iterable[State]) -> tuple[Fit, tuple[Rival, ...]]:
    """Return the highest maximum around ``fit`` and ``hints``, and those nearly as high."""
    if model.modes > _MOST_MODES:
        return fit, ()
    found, visited, starts = [fit], list[Fit](), list(hints)
    while len(visited) < _MOST_VISITS:
        here = next((each for each in found if all(each is not seen for seen in visited)), None)
        if here is None:
            break
        visited.append(here)
        covariance = model.covariance(here)[0]
        apart = 2 * np.sqrt(covariance.diagonal()[: model.turns].sum())
        starts += [model.moved(here.state, jump) for jump in _jumps(model, here, covariance)]
        while starts:
            other = model.maximize(starts.pop(), rounds=60)
            near_miss = other.deviance < found[0].deviance + 2 * PLAUSIBLE_DEVIANCE
            if near_miss and all(_is_rival(other, each, apart) for each in found):
                found = sorted([*found, other], key=lambda each: each.deviance)
    best, *others = (f for f in found if f.deviance < found[0].deviance + PLAUSIBLE_DEVIANCE)
    odds = np.exp([(best.deviance - other.deviance) / 2 for other in others])
    return best, tuple(
        Rival(align(other.state.unitary, best.state.unitary), share)
        for other, share in zip(others, (odds / (1 + odds.sum())).tolist(), strict=True)
    )


def _is_rival(first: Fit, second: Fit, apart: float) -> bool:
    """Return whether two maxima lie apart, in a way that more counts could decide.

    No count can decide the conjugation of one block of a matrix, for example.
    """
    distance = frobenius_error(first.state.unitary, second.state.unitary)
    contrast, change = first.levels[:, 1], first.levels[:, 1] - second.levels[:, 1]
    shows = np.linalg.norm(change) > 0.01 * distance * np.linalg.norm(contrast)
    return bool(distance > apart and shows)


def _jumps(model: Likelihood, fit: Fit, covariance: Floats) -> Iterator[Floats]:
    """Yield steps along those of the loosest directions in which a rival could hide.

    Its distance goes as the singles' slope, and the coincidences charge for the square of that.
    Where they carry most of the information, there is only one maximum.
    """
    turns = model.turns
    variances, directions = np.linalg.eigh(covariance[:turns, :turns])
    block_of_cell = model.block_of_curve[model.curve_of_cell]
    single = np.array([block.envelope is None for block in model.blocks])[block_of_cell]
    weight = model.cells.weight[block_of_cell] / fit.mean.clip(1e-12)
    for variance, direction in zip(variances[::-1][:_DIRECTIONS], directions.T[::-1], strict=False):
        nudge = 0.01 * covariance[:, :turns] @ direction / np.sqrt(variance)
        felt = weight * (model.evaluate(model.moved(fit.state, nudge)).mean - fit.mean) ** 2
        share = felt[single].sum() / max(felt.sum(), 1e-300)
        if share > 0.5 and share * (1 - share) * variances[0] < _SAFE_DEVIANCE * variance**2:
            jump = np.pad(_JUMP * direction, (0, model.size - turns))
            yield from (jump, -jump)


def share_out(
    replicates: Matrix, unitary: Matrix, rivals: Sequence[Rival], rng: np.random.Generator
) -> Matrix:
    """Return the replicates of ``unitary``, with each rival's share of them moved over to it."""
    moved, order, start = replicates.copy(), rng.permutation(len(replicates)), 0
    for rival in rivals:
        chosen = order[start : start + round(rival.probability * len(order))]
        moved[chosen] = rival.unitary @ unitary.conj().T @ replicates[chosen]
        start += len(chosen)
    return moved


def remark(unitary: Matrix, rivals: Sequence[Rival]) -> str:
    """Return the warning that the counts leave a choice."""
    farthest = max(float(np.linalg.norm(rival.unitary - unitary)) for rival in rivals)
    others = "other matrices, up to" if len(rivals) > 1 else "another matrix,"
    return (
        f"the counts also allow {others} {farthest:.2g} away, with a probability of "
        f"{sum(rival.probability for rival in rivals):.0%}; the error bars include that, and more "
        "coincidences would decide it"
    )
