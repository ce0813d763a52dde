"""Two ways from a unitary to the actuators: phase by phase, or through a learnt chip."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

from bluesky.utils import MsgGenerator
from numpy.typing import ArrayLike

from lab_driver._caveats import warn_all
from lab_driver.bench._assembly.bench import Bench
from lab_driver.bench._jobs.programming_job import parts_of, plates_of
from lab_driver.chips import Chip
from lab_driver.decomposition import Circuit, decompose
from lab_driver.decomposition._internal import NEGLIGIBLE_DISTANCE, as_unitary, describe_move
from lab_driver.errors import InputError
from lab_driver.formats import load_chip
from lab_driver.formats._internal import PathLike
from lab_driver.plans import set_drives, set_elements
from lab_driver.plans._internal import checked_moves, designed_chip, moves_for, on_bench


class Move(NamedTuple):
    """What one actuator is asked to do. ``voltage_v`` is None for a waveplate."""

    element: str
    actuator: str
    start: float
    target: float
    unit: str
    voltage_v: float | None


class ByPhases:
    """Settings are radians and degrees, and each actuator follows its own law.

    Attributes
    ----------
    first : dict
        The settings for the target.
    chip : Chip
        What is believed of the hardware.
    """

    expected_fidelity = problem = None

    def __init__(self, bench: Bench, unitary: ArrayLike) -> None:
        assert bench.config.programming
        self._bench, self._most_mw = bench, bench.config.programming.max_total_mw
        layout = bench.config.programming.layout(bench.config.modes)
        self.circuit = decompose(unitary, layout.scheme, layout.internal_modes)
        self.target, wanted = self.circuit.unitary, self.circuit.settings
        self.first = {name: wanted[name] for name in bench.actuators}
        self.chip = designed_chip(parts_of(bench), bench.actuators, self._most_mw)

    def moves(self) -> list[Move]:
        """Check the first settings, and return the moves to them."""
        actuators, targets = self._bench.actuators, self._checked(self.first)
        return [
            Move(
                n,
                d.name,
                d.position,
                targets[d],
                d.egu,
                d.voltage_for(targets[d]) if d.egu == "rad" else None,
            )
            for n, d in actuators.items()
        ]

    def _checked(self, settings: dict[str, float]) -> dict[Any, float]:
        actuators, drive = self._bench.actuators, self.drive(settings)
        total = sum(drive[name] for name, device in actuators.items() if device.egu == "rad")
        if total > (self._most_mw or math.inf):
            raise InputError(
                f"the settings need {total:.4g} mW, beyond max_total_mw = {self._most_mw:g}; "
                "a learnt chip finds cooler ones\nnothing was moved"
            )
        return checked_moves(list(actuators.values()), list(settings.values()))

    def plan(self, settings: dict[str, float]) -> MsgGenerator[Any]:
        """Return the plan that makes some settings."""
        actuators = list(self._checked(settings))
        return set_elements(actuators, list(settings.values()), md=self._bench.metadata)

    def drive(self, settings: dict[str, float]) -> dict[str, float]:
        """Return the chip's drives at some settings."""
        return {
            name: settings[name] + device.zero_deg.get()
            if device.egu == "deg"
            else 1000 * device.voltage_for(settings[name]) ** 2 / device.resistance_ohm.get()
            for name, device in self._bench.actuators.items()
        }

    def settings(self, drive: Mapping[str, float], before: dict[str, float]) -> dict[str, float]:
        """Return the settings that give some drives. Phases at the ports stay as they were."""
        found = dict(before)
        for name, device in self._bench.actuators.items():
            if device.egu == "deg":
                found[name] = (drive[name] - device.zero_deg.get()) % 180
            elif name not in self.chip.layout.port_phases:
                found[name] = device.offset_rad.get() + device.slope_rad_per_mw.get() * drive[name]
        return found


class ByChip:
    """Settings are a learnt chip's drives, which are solved for together."""

    def __init__(self, bench: Bench, unitary: ArrayLike, chip: Chip | PathLike) -> None:
        self._bench, self._bank, self._plates = bench, bench.heater_bank, plates_of(bench)
        learnt = chip if isinstance(chip, Chip) else load_chip(chip)
        try:
            if learnt.layout.modes != bench.config.modes:
                raise InputError(f"is for {learnt.layout}, and this bench is not")
            self.chip = on_bench(learnt, bench.actuators, self._bank and self._bank.max_total_mw)
        except InputError as error:
            raise InputError(f"{'the chip' if learnt is chip else chip}: {error}") from None
        self.target, distance = as_unitary(unitary)
        warn_all([describe_move(distance)] * (distance > NEGLIGIBLE_DISTANCE))
        self.circuit: Circuit | None = None
        if layout := self.chip.layout.textbook:
            self.circuit = decompose(self.target, layout.scheme, layout.internal_modes)
        found = self.chip.settings(self.target)
        self.first, self.expected_fidelity, self.problem = (
            dict(found),
            found.fidelity,
            found.problem,
        )

    def moves(self) -> list[Move]:
        """Check the first settings, and return the moves to them."""
        targets, moves = moves_for(self._bank, self._plates, self.first), []
        if bank := self._bank:
            bank.check_value(powers := targets[bank])
            rows = zip(bank.heaters, powers, bank.voltages_for(powers).tolist(), strict=True)
            moves += [Move(h.name, h.name, h.power_mw.get(), mw, "mW", v) for h, mw, v in rows]
        for name, plate in self._plates.items():
            if plate in targets:
                target = checked_moves([plate], [targets[plate]])[plate]
                moves.append(Move(name, plate.name, plate.position, target, "deg", None))
        return moves

    def plan(self, settings: dict[str, float]) -> MsgGenerator[Any]:
        """Return the plan that makes some settings."""
        return set_drives(self._bank, settings, plates=self._plates, md=self._bench.metadata)

    def drive(self, settings: dict[str, float]) -> dict[str, float]:
        """Return the chip's drives at some settings."""
        return settings

    def settings(self, drive: Mapping[str, float], before: dict[str, float]) -> dict[str, float]:
        """Return the settings that give some drives."""
        return dict(drive)
