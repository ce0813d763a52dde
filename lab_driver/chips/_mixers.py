"""Starts for a chip with unknown mixers, and a standard form for the layout "mixers"."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.optimize import linear_sum_assignment

from lab_driver._types import Floats
from lab_driver.chips._chip import Chip
from lab_driver.chips._misfit import Misfit
from lab_driver.chips._network import Values, mixer_value
from lab_driver.optics import haar_unitary

_SPANS = np.geomspace(2, 60, 120)


def fringe_spans(misfit: Misfit) -> Floats:
    """Return the radians of each heater's strongest fringe, over its whole range."""
    spans = []
    for heat in misfit.heat:
        strength = np.zeros(len(_SPANS))
        for lit in np.unique(misfit.inputs):
            # In a table of sweeps, the rows in which this heater rests are the others' sweeps.
            rows = (misfit.inputs == lit) & (heat > heat.min())
            if rows.sum() > 3:
                shares, waves = misfit.shares[:, rows].T, np.exp(1j * np.outer(_SPANS, heat[rows]))
                waves -= waves.mean(axis=1, keepdims=True)
                found = np.sum(np.abs(waves @ shares) ** 2, axis=1)
                strength += found / (np.sum(np.abs(waves) ** 2, axis=1) + 1e-9)
        spans.append(_SPANS[strength.argmax()])
    return np.array(spans)


def random_start(
    misfit: Misfit, point: Values, spans: Floats, rng: np.random.Generator
) -> dict[str, Floats]:
    """Return coordinates with random mixers and offsets, and slopes near the fringes'."""
    network, own = misfit.network, misfit.frame.template._own
    slopes, heated = point["crosstalk"].copy(), np.flatnonzero((own >= 0) & ~network.is_plate)
    # The strongest fringe may be the beat of two warmed arms, and slower than the heater's own.
    spans = np.maximum(spans, np.median(spans))
    slopes[heated, own[heated]] = spans[own[heated]] * rng.uniform(0.9, 1.5, len(heated))
    offset = np.where(network.is_plate, point["offset"], rng.uniform(-np.pi, np.pi, len(own)))
    mixers = [haar_unitary(len(modes), rng) for _, modes in network.mixers]
    return {**point, "crosstalk": slopes, "offset": offset, "mixer": mixer_value(mixers)}


def other_heater(
    misfit: Misfit, point: Values, spans: Floats, rng: np.random.Generator
) -> dict[str, Floats]:
    """Return a false minimum with one heater tried afresh, on any arm and with either sign."""
    slopes, column = point["crosstalk"].copy(), rng.integers(len(spans))
    if not misfit.frame.is_heater[column]:
        return dict(point)
    fresh = 1.0 * (np.arange(len(slopes)) == rng.integers(len(slopes) + 1))
    fresh = (fresh if fresh.any() else fresh - 1) * spans.max() * rng.uniform(0.6, 1.3)
    change = (fresh if rng.random() < 0.6 else -slopes[:, column]) - slopes[:, column]
    slopes[:, column] += change
    offset = point["offset"] + change * (misfit.frame.mean[column] - np.median(misfit.heat[column]))
    return {**point, "crosstalk": slopes, "offset": offset}


def standard_arms(chip: Chip) -> Chip:
    """Return the same chip with each heater on the arm that it warms most, and warming it.

    Readings cannot tell the arms' order, nor a matrix from its conjugate. An arm without a phase
    is the reference for the others.
    """
    modes, count = chip.layout.modes, len(chip.phases)
    first, last = chip._network.mixer_matrices(chip.values["mixer"])
    slopes = np.pad(chip.crosstalk, ((0, modes - count), (0, 0)))
    offset = np.pad(chip.values["offset"], (0, modes - count))
    centred = slopes - slopes.mean(axis=0)
    centred = centred / (np.linalg.norm(centred, axis=0) + 1e-300)
    arms = {sign: linear_sum_assignment(sign * centred.T, maximize=True) for sign in (1, -1)}
    sign = max(arms, key=lambda sign: sign * centred.T[arms[sign]].sum())
    order = [*arms[sign][1], *(arm for arm in range(modes) if arm not in arms[sign][1])]
    slopes, offset = sign * slopes[order], sign * offset[order]
    if count < modes:
        slopes, offset = slopes - slopes[-1], offset - offset[-1]
    mixers = [each if sign > 0 else each.conj() for each in (first[order], last[:, order])]
    values = {"crosstalk": slopes[:count], "offset": offset[:count], "mixer": mixer_value(mixers)}
    return replace(chip, values={**chip.values, **values})
