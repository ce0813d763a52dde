"""The learnt model of one chip."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from difflib import get_close_matches
from functools import cached_property
from numbers import Integral
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from lab_driver._types import Floats, Indices, Matrix
from lab_driver.chips._layout import ChipLayout
from lab_driver.chips._network import Array, Network, Values, mixer_value, network_of
from lab_driver.chips._readings import Actuator, Readings, exponents, plain_name
from lab_driver.errors import InputError

if TYPE_CHECKING:
    from lab_driver.chips._settings import Settings

# The model's angle is twice a plate's axis.
PLATE_SLOPE = math.radians(2)
_READINGS_AT_ONCE = 256


class Finding(NamedTuple):
    """Something that is wrong with the chip, its wiring or the readings.

    ``kind`` is "dead", "swapped", "miswired", "weak", "unmoved", "unlit", "left out", "unsettled"
    or "misfit".
    """

    kind: str
    names: tuple[str, ...]
    message: str


@dataclass(frozen=True)
class Quality:
    """How well a chip is known.

    Attributes
    ----------
    readings : int
        How many it was learnt from.
    held_out_rms : float or None
        The rms error of the output shares, on readings that the fit had not seen.
    repeat_rms : float or None
        The rms noise of the shares, from readings that were taken twice. No model does better.
    infidelity : float
        What the model's own uncertainty is expected to take off a fidelity.
    reducible, drift_infidelity : float
        The part of that which more readings would remove, and the part that is the last update's.
    findings : tuple of Finding
    """

    readings: int = 0
    held_out_rms: float | None = None
    repeat_rms: float | None = None
    infidelity: float = 0.0
    reducible: float = 0.0
    drift_infidelity: float = 0.0
    findings: tuple[Finding, ...] = ()


@dataclass(frozen=True, eq=False)
class Chip:
    """A programmable interferometer, as `learn` found it.

    A heater's *heat* h is its power, or the square of its voltage or current. The phases are
    ``offset + crosstalk @ (h + bend × h²)``.

    Attributes
    ----------
    layout : ChipLayout
    actuators : tuple of Actuator
    values : mapping
        Arrays. For each phase or plate, "offset" and its row of "crosstalk". For each actuator,
        "bend". For each splitter or plate, the error "turn" of its mixing angle and the "loss" of
        amplitude at its two outputs. "mixer" holds the mixers. For each output, the logarithm
        "gain" of its coupling, and the "background" share of stray light.
    quality : Quality
    max_total_mw : float or None
        The most power that all heaters may have together.

    Examples
    --------
    >>> from lab_driver.optics import fidelity, haar_unitary
    >>> from lab_driver.simulators import SimulatedChip
    >>> chip = learn(SimulatedChip("clements", 3).measure, "clements", 3, max_power_mw=100)
    >>> target = haar_unitary(3, seed=1)
    >>> power_mw = chip.settings(target)
    >>> fidelity(chip.matrix(power_mw), target, lossy=True) > 0.999, chip.predict(power_mw, 0).shape
    (True, (3,))
    """

    layout: ChipLayout
    actuators: tuple[Actuator, ...]
    values: Values
    quality: Quality = Quality()
    max_total_mw: float | None = None

    def __repr__(self) -> str:
        return f"<Chip: {self.layout}, {len(self.actuators)} actuators, {self.quality}>"

    @property
    def held_out_rms(self) -> float | None:
        """The rms error of the output shares, on readings that the fit had not seen."""
        return self.quality.held_out_rms

    @property
    def phases(self) -> list[str]:
        """The phases and plates, which are the rows of `crosstalk`."""
        return [part.name for part in self._network.angles]

    @property
    def couplers(self) -> list[str]:
        """The splitters and plates, which are the rows of the values "turn" and "loss"."""
        return [part.name for part in self._network.couplers]

    @property
    def crosstalk(self) -> Floats:
        """Radians of each of `phases` per unit of each actuator's heat, own slopes included."""
        return self.values["crosstalk"]

    @property
    def reflectivities(self) -> dict[str, float]:
        """The share of the light that each splitter keeps in its mode."""
        network = self._network
        shares = np.cos(network.nominal_turn + self.values["turn"]) ** 2
        pairs = zip(network.couplers, shares.tolist(), strict=True)
        return {part.name: share for part, share in pairs if part.kind == "splitter"}

    def matrix(self, drive: Mapping[str, float]) -> Matrix:
        """Return ``T[output, input]``, with the loss inside the chip but not that at its ports.

        Parameters
        ----------
        drive : mapping
            From each actuator's name, or its column, to its value. Heaters left out are off.

        Notes
        -----
        Readings do not see the phase of a port, so the matrix is known up to those.
        """
        return self._network.matrix(self._blocks, self._angles(self._vector(drive)))

    def predict(self, drive: Mapping[str, float], input: int) -> Floats:
        """Return the shares of the light at the outputs, for one input counted from 0."""
        if not isinstance(input, Integral) or not 0 <= input < self.layout.modes:
            raise InputError(
                f"the input must be one of 0 to {self.layout.modes - 1}, not {input!r}"
            )
        return detected(np.abs(self.matrix(drive)[:, [input]]) ** 2, self.values)[1][:, 0]

    def settings(self, target: ArrayLike) -> Settings:
        """Return the drives, within their limits, that come nearest to a unitary.

        The answer maps each actuator's name to its drive, and has the `Settings.fidelity` to
        expect. A warning says when the hardware cannot reach the target.
        """
        from lab_driver.chips._settings import find_settings

        return find_settings(self, target)

    @cached_property
    def _network(self) -> Network:
        return network_of(self.layout)

    @cached_property
    def _blocks(self) -> Matrix:
        return self._network.blocks(self.values)

    @cached_property
    def _is_heater(self) -> Array:
        return np.array([each.unit != "deg" for each in self.actuators], dtype=bool)

    @cached_property
    def _columns(self) -> dict[str, int]:
        names = {each.name: place for place, each in enumerate(self.actuators)}
        names = {each.column: place for place, each in enumerate(self.actuators)} | names
        return {plain_name(name): place for name, place in names.items()} | names

    @cached_property
    def _own(self) -> Indices:
        """For each angle, the actuator of the same name, or -1."""
        names = {each.name: place for place, each in enumerate(self.actuators)}
        return np.array([names.get(name, -1) for name in self.phases], dtype=np.int64)

    def _vector(self, drive: Mapping[str, float]) -> Floats:
        vector = np.zeros(len(self.actuators))
        for name, value in drive.items():
            name = name if name in self._columns else plain_name(name)
            if name not in self._columns:
                raise InputError(f"the chip has no actuator {name!r}{hint(name, self._columns)}")
            try:
                vector[self._columns[name]] = value
            except (TypeError, ValueError):
                vector[self._columns[name]] = math.nan
            if not math.isfinite(vector[self._columns[name]]):
                raise InputError(f"the drive of {name} must be a finite number, not {value!r}")
        return vector

    def _heat(self, drives: Floats) -> Floats:
        plain = drives ** exponents(self.actuators)
        return plain + self.values["bend"] * plain**2

    def _angles(self, drives: Floats) -> Floats:
        return self.values["offset"] + self._heat(drives) @ self.crosstalk.T

    def _shares(self, drives: Floats, inputs: Indices) -> Floats:
        """Return the shares (readings, outputs) of many readings."""
        found = []
        for first in range(0, len(inputs), _READINGS_AT_ONCE):
            some = slice(first, first + _READINGS_AT_ONCE)
            power = self._network.powers(self._blocks, self._angles(drives[some]).T, inputs[some])
            found.append(detected(power, self.values)[1].T)
        return np.concatenate(found)

    def _misses(self, readings: Readings) -> Floats:
        return self._shares(readings.drives, readings.inputs) - readings.shares


def detected(power: Array, values: Values) -> tuple[Array, Array, Array]:
    """Return the shares without and with stray light, and the factors from power to the first."""
    gain, stray = (
        each[:, None].astype(power.dtype) for each in (np.exp(values["gain"]), values["background"])
    )
    factor = gain / ((gain * power).sum(axis=0) + 1e-30)
    shares = factor * power
    return shares, shares * (1 - stray.sum()) + stray, factor


def hint(name: object, known: Mapping[str, object] | list[str]) -> str:
    """Return the end of a message that suggests the nearest known name."""
    near = get_close_matches(str(name), list(known), 1)
    return f"; did you mean {near[0]!r}?" if near else ""


def nominal_chip(
    layout: ChipLayout,
    actuators: tuple[Actuator, ...],
    slopes: ArrayLike,
    max_total_mw: float | None = None,
) -> Chip:
    """Return the chip as it was designed, given each heater's radians per unit of heat."""
    network = network_of(layout)
    rows = {part.name: row for row, part in enumerate(network.angles)}
    crosstalk, offset = np.zeros((len(rows), len(actuators))), network.resting.copy()
    slopes = np.broadcast_to(np.asarray(slopes, dtype=float), len(actuators))
    for column, (name, unit, _) in enumerate(actuators):
        if name not in rows:
            raise InputError(
                f"the layout ({layout}) has no phase or plate {name!r}{hint(name, rows)}"
            )
        if network.is_plate[rows[name]] != (unit == "deg"):
            raise InputError(f"{name}: a plate is driven in deg, and a phase by a heater")
        crosstalk[rows[name], column] = PLATE_SLOPE if unit == "deg" else slopes[column]
        offset[rows[name]] = 0.0
    values = {
        "offset": offset,
        "crosstalk": crosstalk,
        "bend": np.zeros(len(actuators)),
        "turn": np.zeros(len(network.couplers)),
        "loss": np.zeros((len(network.couplers), 2)),
        "mixer": mixer_value([np.eye(len(modes), dtype=complex) for _, modes in network.mixers]),
        "gain": np.zeros(layout.modes),
        "background": np.zeros(layout.modes),
    }
    return Chip(layout, actuators, values, max_total_mw=max_total_mw)
