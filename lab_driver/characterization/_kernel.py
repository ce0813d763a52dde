"""The compiled core of the joint fit: deviance, score and Fisher information.

A block is the singles of one input, or one scan. It depends on two columns of U at most, so its
derivatives are gathered in a short vector, laid out as

    Re and Im of the first column (2m), the same for the second (2m), the log efficiency of each
    output (m), γ, the two kinds of accidentals, the zero of delay.

Brightness is profiled out of each group of cells, and so never appears as a parameter. Array
expressions are avoided here, since each takes Numba about a second to compile.
"""

import math
from typing import NamedTuple

import numba
import numpy as np
from numpy.typing import NDArray

from lab_driver._compiled import compiled
from lab_driver._types import Floats, Indices

# Added to every count and its mean, so that a cell which the model leaves dark stays finite.
PSEUDO_COUNT = 1e-6
_TERMS = 14

_compiled = compiled(nogil=True, error_model="numpy", no_cfunc_wrapper=True)
_inner = numba.njit(error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True)


class Cells(NamedTuple):
    """Every count, sorted by block and then by curve.

    The ``first_`` arrays give where each block's or curve's items begin, with the end appended.
    For singles, the second input and the second output are -1.
    """

    inputs: Indices
    first_curve: Indices
    first_group: Indices
    weight: Floats
    outputs: Indices
    first_cell: Indices
    point: Indices
    group: Indices
    exposure: Floats
    background: Floats
    duration: Floats


@_inner
def _power(amplitude: complex) -> float:
    return amplitude.real * amplitude.real + amplitude.imag * amplitude.imag


@_compiled
def curve_levels(
    cells: Cells, unitary: NDArray[np.complex128], efficiency: Floats, gamma: float, chance: float
) -> Floats:
    """Return the baseline and the contrast of each curve."""
    levels = np.zeros((len(cells.outputs), 2))
    for block in range(len(cells.inputs)):
        a, b = cells.inputs[block, 0], cells.inputs[block, 1]
        for curve in range(cells.first_curve[block], cells.first_curve[block + 1]):
            i, j = cells.outputs[curve, 0], cells.outputs[curve, 1]
            ia = unitary[i, a]
            if b < 0:
                levels[curve, 0] = efficiency[i] * _power(ia)
                continue
            ib, ja, jb = unitary[i, b], unitary[j, a], unitary[j, b]
            both, wings = efficiency[i] * efficiency[j], _power(ia * jb) + _power(ja * ib)
            unrelated = (_power(ia) + _power(ib)) * (_power(ja) + _power(jb))
            loop = ia * jb * (ja * ib).conjugate()
            levels[curve, 0] = both * (wings + chance * unrelated)
            levels[curve, 1] = both * 2 * gamma * loop.real
    return levels


@_compiled
def expect(
    cells: Cells, counts: Floats, levels: Floats, overlap: Floats, floor: float
) -> tuple[float, Floats, Floats]:
    """Return the deviance, each cell's mean, and each group's most likely brightness."""
    groups = cells.first_group[-1]
    rate, other = np.zeros(len(counts)), np.zeros(len(counts))
    total, light, noise = np.zeros(groups), np.zeros(groups), np.zeros(groups)
    for curve in range(len(levels)):
        for cell in range(cells.first_cell[curve], cells.first_cell[curve + 1]):
            level = levels[curve, 0] + levels[curve, 1] * overlap[cells.point[cell]]
            rate[cell] = cells.exposure[cell] * max(level, 0.0)
            other[cell] = max(cells.background[cell] + floor * cells.duration[cell], 0.0)
            group = cells.group[cell]
            total[group] += rate[cell]
            light[group] += counts[cell]
            noise[group] += other[cell]
    brightness, slope, bend = np.zeros(groups), np.zeros(groups), np.zeros(groups)
    rounds = 0
    for group in range(groups):
        own = max(light[group] - noise[group], 1e-3 * light[group])
        brightness[group] = own / (total[group] + 1e-300)
        if noise[group] > 0:
            rounds = 3
    for _ in range(rounds):
        for cell in range(len(counts)):
            group = cells.group[cell]
            share = rate[cell] / (brightness[group] * rate[cell] + other[cell] + PSEUDO_COUNT)
            slope[group] += (counts[cell] + PSEUDO_COUNT) * share
            bend[group] += (counts[cell] + PSEUDO_COUNT) * share * share
        for group in range(groups):
            step = (slope[group] - total[group]) / (bend[group] + 1e-300)
            brightness[group] = max(brightness[group] + step, brightness[group] / 3)
            slope[group] = bend[group] = 0.0
    mean = np.zeros(len(counts))
    deviance = 0.0
    for block in range(len(cells.inputs)):
        start, end = cells.first_curve[block], cells.first_curve[block + 1]
        part = 0.0
        for cell in range(cells.first_cell[start], cells.first_cell[end]):
            mean[cell] = brightness[cells.group[cell]] * rate[cell] + other[cell] + PSEUDO_COUNT
            seen = counts[cell] + PSEUDO_COUNT
            excess = (mean[cell] - seen) / seen
            if abs(excess) < 0.01:
                # The series keeps its digits where the logarithm would cancel.
                series = 1 / 2 - excess * (1 / 3 - excess * (1 / 4 - excess * (1 / 5 - excess / 6)))
                part += seen * excess * excess * series
            else:
                part += seen * (excess - math.log(mean[cell] / seen))
        deviance += 2 * cells.weight[block] * part
    return deviance, mean, brightness


@_inner
def _chain(
    unitary: NDArray[np.complex128],
    efficiency: Floats,
    gamma: float,
    chance: float,
    ports: tuple[int, int, int, int],
    level: Floats,
    place: Indices,
    chain: Floats,
) -> int:
    """Fill in how a curve's baseline, contrast, zero and floor depend on the short vector."""
    (a, b, i, j), m = ports, len(unitary)
    chain.fill(0.0)
    if b < 0:
        place[0], place[1], place[2] = i, m + i, 4 * m + i
        chain[0, 0] = 2 * efficiency[i] * unitary[i, a].real
        chain[1, 0] = 2 * efficiency[i] * unitary[i, a].imag
        chain[2, 0] = level[0]
        return 3
    both = efficiency[i] * efficiency[j]
    for term in range(4):
        row, other_row = (i, j) if term < 2 else (j, i)
        column, other_column = (a, b) if term % 2 == 0 else (b, a)
        own, opposite = unitary[row, column], unitary[other_row, other_column]
        beside, below = unitary[row, other_column], unitary[other_row, column]
        wings = 2 * both * own * ((1 + chance) * _power(opposite) + chance * _power(below))
        contrast = 2 * both * gamma * beside * below * opposite.conjugate()
        start = 2 * m * (term % 2) + row
        place[2 * term], place[2 * term + 1] = start, start + m
        chain[2 * term, 0], chain[2 * term + 1, 0] = wings.real, wings.imag
        chain[2 * term, 1], chain[2 * term + 1, 1] = contrast.real, contrast.imag
    place[8], place[9] = 4 * m + i, 4 * m + j
    for term in range(8, 10):
        chain[term, 0], chain[term, 1] = level[0], level[1]
    for term in range(4):
        place[10 + term] = 5 * m + term
    loop = unitary[i, a] * unitary[j, b] * (unitary[j, a] * unitary[i, b]).conjugate()
    chain[10, 1] = 2 * both * loop.real
    first = _power(unitary[i, a]) + _power(unitary[i, b])
    chain[11, 0] = both * first * (_power(unitary[j, a]) + _power(unitary[j, b]))
    chain[12, 3] = chain[13, 2] = 1.0
    return _TERMS


@_compiled
def differentiate(
    cells: Cells,
    counts: Floats,
    unitary: NDArray[np.complex128],
    efficiency: Floats,
    gamma: float,
    chance: float,
    levels: Floats,
    overlap: Floats,
    slope: Floats,
    mean: Floats,
    brightness: Floats,
    with_fisher: bool,
) -> tuple[Floats, Floats]:
    """Return each block's score and, if it is asked for, its Fisher information."""
    blocks, size = len(cells.inputs), 5 * len(unitary) + 4
    scores = np.zeros((blocks, size))
    fishers = np.zeros((blocks if with_fisher else 0, size, size))
    place, chain = np.zeros(_TERMS, dtype=np.int64), np.zeros((_TERMS, 4))
    feature, pull, moments = np.zeros(4), np.zeros(4), np.zeros((4, 4))
    for block in range(blocks):
        a, b = cells.inputs[block, 0], cells.inputs[block, 1]
        weight, first_group = cells.weight[block], cells.first_group[block]
        groups = cells.first_group[block + 1] - first_group if with_fisher else 0
        cross, own = np.zeros((groups, size)), np.zeros(groups)
        for curve in range(cells.first_curve[block], cells.first_curve[block + 1]):
            i, j = cells.outputs[curve, 0], cells.outputs[curve, 1]
            level = levels[curve]
            terms = _chain(unitary, efficiency, gamma, chance, (a, b, i, j), level, place, chain)
            pull.fill(0.0)
            moments.fill(0.0)
            scale = 0.0
            for cell in range(cells.first_cell[curve], cells.first_cell[curve + 1]):
                point, group = cells.point[cell], cells.group[cell]
                lit = brightness[group] * cells.exposure[cell]
                scale += weight * lit
                rate = lit * (level[0] + level[1] * overlap[point])
                if rate < 0:
                    continue
                feature[0], feature[1] = lit, lit * overlap[point]
                feature[2], feature[3] = -lit * level[1] * slope[point], cells.duration[cell]
                inverse = weight / mean[cell]
                for k in range(4):
                    pull[k] += (counts[cell] + PSEUDO_COUNT - mean[cell]) * inverse * feature[k]
                if not with_fisher:
                    continue
                if b >= 0:
                    # An empty cell at the foot of a full dip must not claim endless information.
                    inverse = weight / max(mean[cell], 1e-3 * lit * level[0])
                for k in range(4):
                    for n in range(4):
                        moments[k, n] += inverse * feature[k] * feature[n]
                own[group - first_group] += inverse * rate * rate
                for term in range(terms):
                    change = 0.0
                    for k in range(4):
                        change += chain[term, k] * feature[k]
                    cross[group - first_group, place[term]] += inverse * rate * change
            for term in range(terms):
                for k in range(4):
                    scores[block, place[term]] += chain[term, k] * pull[k]
            if with_fisher:
                _add_curve(fishers[block], place, chain, terms, moments)
                if b < 0 and pull[0] < -0.3 * scale:
                    # Near a zero of U the information misses the curvature of |u|² itself.
                    for term in range(2):
                        fishers[block, place[term], place[term]] -= 2 * efficiency[i] * pull[0]
        for group in range(groups):
            for row in range(size):
                factor = cross[group, row] / (own[group] + 1e-300)
                for column in range(size if factor != 0 else 0):
                    fishers[block, row, column] -= factor * cross[group, column]
    return scores, fishers


@_inner
def _add_curve(fisher: Floats, place: Indices, chain: Floats, terms: int, moments: Floats) -> None:
    for term in range(terms):
        for k in range(4):
            if chain[term, k] != 0:
                for other in range(terms):
                    total = 0.0
                    for n in range(4):
                        total += moments[k, n] * chain[other, n]
                    fisher[place[term], place[other]] += chain[term, k] * total


@_compiled
def scatter(fishers: Floats, place: Indices, sign: Floats, size: int) -> Floats:
    """Add up the blocks' information, whose rows belong at ``place`` with the factor ``sign``."""
    total = np.zeros((size, size))
    for block in range(len(fishers)):
        for row in range(place.shape[1]):
            if sign[block, row] != 0:
                for column in range(place.shape[1]):
                    factor = sign[block, row] * sign[block, column]
                    total[place[block, row], place[block, column]] += (
                        factor * fishers[block, row, column]
                    )
    return total
