"""The compiled core of the counts: their deviance, score and Fisher information.

Brightness is profiled out of each group of cells, and so never appears as a parameter. Array
expressions are avoided here, since each takes Numba about a second to compile.
"""

import math
from typing import NamedTuple

import numba
import numpy as np

from lab_driver._compiled import compiled
from lab_driver._types import Floats, Indices, Matrix

# Added to every count and its mean, so that a cell which the model leaves dark stays finite.
PSEUDO_COUNT = 1e-6
_TERMS = 12

_compiled = compiled(nogil=True, error_model="numpy", no_cfunc_wrapper=True)
_inner = numba.njit(error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True)


class Cells(NamedTuple):
    """Every count, sorted by block and then by curve.

    The ``first_`` arrays give where each block's or curve's items begin, with the end appended.
    For singles, the second output is -1. ``exposure`` and ``duration`` are by point.
    """

    first_curve: Indices
    first_group: Indices
    first_point: Indices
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
def curve_levels(cells: Cells, amplitudes: Matrix, gain: Floats, chance: float) -> Floats:
    """Return each curve's baseline, and its contrast at an overlap of 1."""
    levels = np.zeros((len(cells.outputs), 2))
    for block in range(len(cells.weight)):
        for curve in range(cells.first_curve[block], cells.first_curve[block + 1]):
            i, j = cells.outputs[curve, 0], cells.outputs[curve, 1]
            ia = amplitudes[block, 0, i]
            if j < 0:
                levels[curve, 0] = gain[block, i] * _power(ia)
                continue
            ib, ja, jb = amplitudes[block, 1, i], amplitudes[block, 0, j], amplitudes[block, 1, j]
            both, wings = gain[block, i] * gain[block, j], _power(ia * jb) + _power(ja * ib)
            unrelated = (_power(ia) + _power(ib)) * (_power(ja) + _power(jb))
            loop = ia * jb * (ja * ib).conjugate()
            levels[curve, 0] = both * (wings + chance * unrelated)
            levels[curve, 1] = both * 2 * loop.real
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
            point = cells.point[cell]
            level = levels[curve, 0] + levels[curve, 1] * overlap[point]
            rate[cell] = cells.exposure[point] * max(level, 0.0)
            other[cell] = max(cells.background[cell] + floor * cells.duration[point], 0.0)
            group = cells.group[cell]
            total[group] += rate[cell]
            light[group] += counts[cell]
            noise[group] += other[cell]
    brightness, slope, curvature = np.zeros(groups), np.zeros(groups), np.zeros(groups)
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
            curvature[group] += (counts[cell] + PSEUDO_COUNT) * share * share
        for group in range(groups):
            step = (slope[group] - total[group]) / (curvature[group] + 1e-300)
            brightness[group] = max(brightness[group] + step, brightness[group] / 3)
            slope[group] = curvature[group] = 0.0
    mean = rate
    deviance = 0.0
    for block in range(len(cells.weight)):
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
    light: Matrix,
    gain: Floats,
    chance: float,
    i: int,
    j: int,
    level: Floats,
    place: Indices,
    chain: Floats,
) -> int:
    """Fill in how a curve's baseline, contrast and floor depend on the short vector."""
    rows = len(gain)
    chain.fill(0.0)
    if j < 0:
        place[0], place[1], place[2] = i, rows + i, 4 * rows + i
        chain[0, 0] = 2 * gain[i] * light[0, i].real
        chain[1, 0] = 2 * gain[i] * light[0, i].imag
        chain[2, 0] = level[0]
        return 3
    both = gain[i] * gain[j]
    for term in range(4):
        row, other_row = (i, j) if term < 2 else (j, i)
        photon = term % 2
        own, opposite = light[photon, row], light[1 - photon, other_row]
        beside, below = light[1 - photon, row], light[photon, other_row]
        wings = 2 * both * own * ((1 + chance) * _power(opposite) + chance * _power(below))
        contrast = 2 * both * beside * below * opposite.conjugate()
        start = 2 * rows * photon + row
        place[2 * term], place[2 * term + 1] = start, start + rows
        chain[2 * term, 0], chain[2 * term + 1, 0] = wings.real, wings.imag
        chain[2 * term, 1], chain[2 * term + 1, 1] = contrast.real, contrast.imag
    place[8], place[9], place[10], place[11] = 4 * rows + i, 4 * rows + j, 5 * rows, 5 * rows + 1
    for term in range(8, 10):
        chain[term, 0], chain[term, 1] = level[0], level[1]
    first = _power(light[0, i]) + _power(light[1, i])
    chain[10, 0] = both * first * (_power(light[0, j]) + _power(light[1, j]))
    chain[11, 2] = 1.0
    return _TERMS


@_compiled
def differentiate(
    cells: Cells,
    counts: Floats,
    amplitudes: Matrix,
    gain: Floats,
    chance: float,
    levels: Floats,
    overlap: Floats,
    features: Floats,
    mean: Floats,
    brightness: Floats,
    with_fisher: bool,
) -> tuple[Floats, Floats]:
    """Return each block's score and, if it is asked for, its Fisher information."""
    blocks, plain, extra = len(cells.weight), 5 * gain.shape[1] + 2, features.shape[1]
    size = plain + extra
    scores = np.zeros((blocks, size))
    fishers = np.zeros((blocks if with_fisher else 0, size, size))
    place, chain = np.zeros(_TERMS, dtype=np.int64), np.zeros((_TERMS, 3))
    response, pull, moments = np.zeros(3), np.zeros(3), np.zeros((3, 3))
    for block in range(blocks):
        weight, first_group = cells.weight[block], cells.first_group[block]
        first_point = cells.first_point[block]
        groups = cells.first_group[block + 1] - first_group if with_fisher else 0
        points = cells.first_point[block + 1] - first_point
        # What each brightness, and each point's overlap, shares with the rest and with itself.
        cross, own = np.zeros((groups, size)), np.zeros(groups)
        by_point = np.zeros((points if with_fisher else 0, plain + 1))
        point_pull = np.zeros(points)
        for curve in range(cells.first_curve[block], cells.first_curve[block + 1]):
            i, j = cells.outputs[curve, 0], cells.outputs[curve, 1]
            level = levels[curve]
            terms = _chain(amplitudes[block], gain[block], chance, i, j, level, place, chain)
            pull.fill(0.0)
            moments.fill(0.0)
            scale = 0.0
            for cell in range(cells.first_cell[curve], cells.first_cell[curve + 1]):
                point, group = cells.point[cell], cells.group[cell] - first_group
                lit = brightness[first_group + group] * cells.exposure[point]
                scale += weight * lit
                rate, depth = lit * (level[0] + level[1] * overlap[point]), lit * level[1]
                if rate < 0:
                    continue
                response[0], response[1], response[2] = (
                    lit,
                    lit * overlap[point],
                    cells.duration[point],
                )
                inverse = weight / mean[cell]
                residual = (counts[cell] + PSEUDO_COUNT - mean[cell]) * inverse
                for k in range(3):
                    pull[k] += residual * response[k]
                point_pull[point - first_point] += residual * depth
                if not with_fisher:
                    continue
                if j >= 0:
                    # An empty cell at the foot of a full dip must not claim endless information.
                    inverse = weight / max(mean[cell], 1e-3 * lit * level[0])
                for k in range(3):
                    for n in range(3):
                        moments[k, n] += inverse * response[k] * response[n]
                own[group] += inverse * rate * rate
                by_point[point - first_point, plain] += inverse * depth * depth
                for k in range(extra):
                    cross[group, plain + k] += inverse * rate * depth * features[point, k]
                for term in range(terms):
                    change = 0.0
                    for k in range(3):
                        change += chain[term, k] * response[k]
                    cross[group, place[term]] += inverse * rate * change
                    by_point[point - first_point, place[term]] += inverse * depth * change
            for term in range(terms):
                for k in range(3):
                    scores[block, place[term]] += chain[term, k] * pull[k]
            if with_fisher:
                _add_curve(fishers[block], place, chain, terms, moments)
                if j < 0 and pull[0] < -0.3 * scale:
                    # Near a zero of U the information misses the curvature of |u|² itself.
                    for term in range(2):
                        fishers[block, place[term], place[term]] -= 2 * gain[block, i] * pull[0]
        for point in range(points):
            for k in range(extra):
                scores[block, plain + k] += point_pull[point] * features[first_point + point, k]
            if with_fisher:
                _add_point(fishers[block], by_point[point], features[first_point + point])
        for group in range(groups):
            for row in range(size):
                factor = cross[group, row] / (own[group] + 1e-300)
                for column in range(size if factor != 0 else 0):
                    fishers[block, row, column] -= factor * cross[group, column]
    return scores, fishers


@_inner
def _add_curve(fisher: Floats, place: Indices, chain: Floats, terms: int, moments: Floats) -> None:
    for term in range(terms):
        for k in range(3):
            if chain[term, k] != 0:
                for other in range(terms):
                    total = 0.0
                    for n in range(3):
                        total += moments[k, n] * chain[other, n]
                    fisher[place[term], place[other]] += chain[term, k] * total


@_inner
def _add_point(fisher: Floats, shared: Floats, features: Floats) -> None:
    plain = len(shared) - 1
    for k in range(len(features)):
        if features[k] != 0:
            for slot in range(plain):
                fisher[plain + k, slot] += features[k] * shared[slot]
                fisher[slot, plain + k] += features[k] * shared[slot]
            for n in range(len(features)):
                fisher[plain + k, plain + n] += features[k] * shared[plain] * features[n]
