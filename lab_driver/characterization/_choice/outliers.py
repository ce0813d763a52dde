"""Data that all the others contradict, as a fit shows."""

from __future__ import annotations

import numpy as np

from lab_driver._types import Floats
from lab_driver.characterization._choice.goodness import goodness
from lab_driver.characterization._choice.solution import Solution
from lab_driver.characterization._data.outliers import curve_name
from lab_driver.characterization._data.problem import Problem

_SIGMAS = 6.0
_LEAST_JUMP = 0.15
# The curves to leave out of some blocks, by the blocks' numbers, and their name.
_Found = tuple[dict[int, np.ndarray], str]


def without_outlier(solution: Solution) -> Problem | None:
    """Return the problem without what stands alone against the rest, or None if nothing does."""
    found = _jumped_output(solution) or _bad_pair_of_detectors(solution) or _bad_curve(solution)
    if found is None:
        return None
    curves, name = found
    kept = [
        block.keeping(~curves[number][:, None]) if number in curves else block
        for number, block in enumerate(solution.model.blocks)
    ]
    if not all(kept):
        return None
    note = f"set aside, since all other data contradict it: {name}"
    return solution.problem.with_blocks(list(filter(None, kept)), note)


def _stands_alone(chi2: Floats, freedom: float) -> bool:
    *rest, worst = np.sort(chi2)
    return bool(freedom > 5 and worst > max(_SIGMAS**2 * sum(rest) / (freedom - 1), 4 * rest[-1]))


def _jumped_output(solution: Solution) -> _Found | None:
    """Find one output of one block that only a jump of its coupling explains."""
    model = solution.model
    if "coupling" not in model.parameters.place:
        return None
    couplings = solution.fit.state["coupling"].reshape(len(model.blocks), -1)
    couplings = np.abs(couplings - np.median(couplings, axis=1, keepdims=True))
    ranked = np.sort(couplings.ravel())
    if ranked[-1] <= max(_LEAST_JUMP, 3 * ranked[-2], _SIGMAS * np.sqrt(np.mean(ranked[:-1] ** 2))):
        return None
    number, row = divmod(int(couplings.argmax()), couplings.shape[1])
    block = model.blocks[number]
    name = f"{block.name} at output {solution.problem.ports.outputs[row] + 1}"
    return {number: (block.outputs == row).any(axis=1)}, name


def _bad_pair_of_detectors(solution: Solution) -> _Found | None:
    """Find two outputs whose coincidences are off in every scan, as when a cable's delay is."""
    if solution.counts is None or solution.counts[0].scatter == 1:
        return None
    (term, found), rows = solution.counts, len(solution.problem.ports.outputs)
    paired, (i, j) = term.paired[term.block_of_curve], np.sort(term.cells.outputs).T
    seen, expected = (
        np.bincount(
            (i * rows + j)[paired], np.add.reduceat(each, term.cells.first_cell[:-1])[paired]
        )
        for each in (term.counts, found.mean)
    )
    lit = np.flatnonzero((expected > 100) & (seen > 0))
    if term.paired.sum() < 2 or len(lit) < rows + 4:
        return None
    excess, root = np.log(seen[lit] / expected[lit]), np.sqrt(expected[lit])
    suspect = int(np.abs(excess * root).argmax())
    # The detectors' efficiencies have taken up some of it, so they are fitted again without it.
    design = np.column_stack(
        [np.eye(rows)[lit // rows] + np.eye(rows)[lit % rows], lit == lit[suspect]]
    )
    effects = np.linalg.lstsq(design * root[:, None], excess * root, rcond=None)[0]
    left = np.sum(((excess - design @ effects) * root) ** 2)
    noise = max(1.0, left / (len(lit) - rows - 1))
    if np.sum((excess * root) ** 2) - left < 2 * _SIGMAS**2 * noise or abs(effects[-1]) < 0.05:
        return None
    worst = divmod(int(lit[suspect]), rows)
    own = {n: (np.sort(b.outputs) == worst).all(axis=1) for n, b in enumerate(term.blocks)}
    first, second = (solution.problem.ports.outputs[row] + 1 for row in worst)
    return own, (
        f"the coincidences of outputs {first},{second}, which are "
        f"{np.exp(effects[-1]):.2f} times what they should be; check the "
        "delay between those detectors against the window"
    )


def _bad_curve(solution: Solution) -> _Found | None:
    model = solution.model
    if all(term.scatter <= 1 for term in model.terms):
        return None
    found = goodness(solution)
    for misfit, freedom, (blocks, _) in zip(found.misfits, found.freedom, model.spans, strict=True):
        if _stands_alone(misfit.by_curve, freedom):
            worst = int(misfit.by_curve.argmax())
            number = blocks.start + int(misfit.block_of_curve[worst])
            curves = np.flatnonzero(misfit.block_of_curve == misfit.block_of_curve[worst]) == worst
            name = curve_name(model.blocks[number], int(curves.argmax()), solution.problem.ports)
            return {number: curves}, name
    return None
