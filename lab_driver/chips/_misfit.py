"""How far a chip is from its readings, with the gradient and the information.

The fit has its own coordinates, which are nearly independent. A heater's heat is x, from 0 to 1;
it acts as (1 + strength) x + bend (x² - x); and an offset is the angle at the mean x.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from lab_driver._types import Floats
from lab_driver.chips._chip import Chip, detected
from lab_driver.chips._network import Array, Values
from lab_driver.chips._readings import Readings, exponents

# Light that is handled at once: enough for NumPy to be efficient, and little enough for the cache.
_AMPLITUDES_AT_ONCE = 80_000


class Frame:
    """Translates between a chip and the coordinates of the fit."""

    def __init__(self, chip: Chip, readings: Readings) -> None:
        self.template, self.network, self.is_heater = chip, chip._network, chip._is_heater
        heat = readings.drives ** exponents(chip.actuators)
        highest = heat.max(axis=0)
        self.scale = np.where(self.is_heater, np.where(highest > 0, highest, 1.0), 180.0)
        self.mean = heat.mean(axis=0) / self.scale

    def heat(self, readings: Readings) -> Floats:
        """Return x, with the shape (actuators, readings)."""
        return (readings.drives ** exponents(readings.actuators) / self.scale).T

    def coordinates(self, chip: Chip) -> dict[str, Floats]:
        """Return the coordinates of a chip."""
        bend = chip.values["bend"] * self.scale
        crosstalk = chip.crosstalk * self.scale * (1 + bend)
        return {name: value.copy() for name, value in chip.values.items()} | {
            "offset": chip.values["offset"] + crosstalk @ self.mean,
            "crosstalk": crosstalk,
            "bend": bend / (1 + bend),
            "strength": np.zeros(len(bend)),
            "common_loss": np.zeros(1),
        }

    def optics(self, point: Values) -> dict[str, Floats]:
        """Return the values that make the blocks."""
        loss = point["loss"] + point["common_loss"] * self.network.is_splitter[:, None]
        return {"turn": point["turn"], "loss": loss, "mixer": point["mixer"]}

    def chip(self, point: Values) -> Chip:
        """Return the chip at some coordinates."""
        linear = 1 + point["strength"] - point["bend"]
        offset = point["offset"] - point["crosstalk"] @ self.mean
        values = {name: point[name] for name in self.template.values} | self.optics(point)
        values["offset"] = (offset + np.pi) % (2 * np.pi) - np.pi
        values["crosstalk"] = point["crosstalk"] * linear / self.scale
        values["bend"] = point["bend"] / linear / self.scale
        return replace(self.template, values=values)


def stabilized(shares: Array, floor: float) -> tuple[Array, Array]:
    """Return the root of shares + floor, which evens out their noise, and its slope.

    It goes on as a straight line below 0, where a dark output may read.
    """
    root = np.sqrt(np.maximum(shares, 0) + floor)
    return root + np.minimum(shares, 0) / (2 * root), 0.5 / root


class Misfit:
    """Half the sum of squares of some readings.

    Attributes
    ----------
    shares : ndarray, shape (outputs, readings)
    weights : ndarray, shape (readings,)
    floor : float
        The noise's variance is taken to grow as share + floor.
    """

    def __init__(self, frame: Frame, readings: Readings, dtype: Any = np.float32) -> None:
        self.frame, self.network, self.inputs = frame, frame.network, readings.inputs
        self._real, self._complex = dtype, np.result_type(dtype, np.complex64)
        self.heat = np.ascontiguousarray(frame.heat(readings), dtype)
        self._curve = self.heat**2 - self.heat
        self.shares = np.ascontiguousarray(readings.shares.T, dtype)
        self.weights = np.ones(len(readings), dtype)
        self.floor = 1e-3
        size = max(_AMPLITUDES_AT_ONCE // (self.network.depth * self.network.modes), 64)
        self._batches = [slice(first, first + size) for first in range(0, len(readings), size)]

    def angles(self, point: Values) -> tuple[Array, Array]:
        """Return the angles (angles, readings), and the centred heat that gave them."""
        strength, bend, mean, offset = (
            each[:, None].astype(self._real)
            for each in (1 + point["strength"], point["bend"], self.frame.mean, point["offset"])
        )
        heat = strength * self.heat + bend * self._curve - mean
        return point["crosstalk"].astype(self._real) @ heat + offset, heat

    def predict(self, point: Values) -> Array:
        """Return the shares (outputs, readings)."""
        blocks = self.network.blocks(self.frame.optics(point)).astype(self._complex)
        angles = self.angles(point)[0]
        light = [
            self.network.forward(blocks, angles[:, s], self.inputs[s])[0] for s in self._batches
        ]
        return detected(np.hstack(light), point)[1]

    def residuals(self, point: Values) -> Array:
        """Return the unweighted residuals (outputs, readings)."""
        model, data = (stabilized(s, self.floor)[0] for s in (self.predict(point), self.shares))
        return model - data

    def gradient(self, point: Values) -> tuple[float, dict[str, Floats]]:
        """Return the misfit and its gradient."""
        return self._sweep(point, None)

    def information(self, point: Values, rng: np.random.Generator) -> dict[str, Floats]:
        """Return the diagonal of the Fisher information for unit noise, from random residuals."""
        return self._sweep(point, rng.choice([-1, 1], self.shares.shape).astype(self._real))[1]

    def _sweep(self, point: Values, probe: Array | None) -> tuple[float, dict[str, Floats]]:
        network, optics, squared = self.network, self.frame.optics(point), probe is not None
        blocks = network.blocks(optics).astype(self._complex)
        angles, heat = self.angles(point)
        by_angle, by_block = np.empty_like(angles), np.zeros(blocks.shape, complex)
        by_gain, by_stray = np.empty_like(self.shares), np.empty_like(self.shares)
        cost, kept = 0.0, float(1 - point["background"].sum())
        for some in self._batches:
            light, tape = network.forward(blocks, angles[:, some], self.inputs[some])
            clean, shares, factor = detected(light, point)
            root, slope = stabilized(shares, self.floor)
            if probe is None:
                residual = root - stabilized(self.shares[:, some], self.floor)[0]
                pull = residual * self.weights[some]
                cost += float(np.sum(pull * residual, dtype=float)) / 2
            else:
                pull = probe[:, some] * np.sqrt(self.weights[some])
            pull *= slope
            pull -= (pull * clean).sum(axis=0)
            by_stray[:, some], by_gain[:, some] = pull, kept * pull * clean
            pull = (2 * kept * pull * factor) * light
            by_angle[:, some], own = network.backward(blocks, tape, pull, squared)
            by_block += own
        by_heat = point["crosstalk"].T.astype(self._real) @ by_angle
        each = {"offset": by_angle, "gain": by_gain, "background": by_stray}
        each |= {"strength": by_heat * self.heat, "bend": by_heat * self._curve}
        found = {k: (v * v if squared else v).sum(axis=1).astype(float) for k, v in each.items()}
        crosstalk = by_angle**2 @ (heat**2).T if squared else by_angle @ heat.T
        found |= network.through_blocks(optics, by_block, squared)
        found["common_loss"] = found["loss"][network.is_splitter].sum().reshape(1)
        return cost, found | {"crosstalk": crosstalk.astype(float)}
