"""Which ports are fed and watched, and through which waveplates."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, Self

import numpy as np

from lab_driver._route import format_route, parse_route, to_ports
from lab_driver._types import Floats, Indices
from lab_driver.characterization import Beam, Optics, Plate, Scan, Singles
from lab_driver.errors import InputError
from lab_driver.runs._setting import Setting, States

# The name of the device that moves the detectors.
DETECTORS = "detectors"

_RETARDANCE_RAD = {"hwp": math.pi, "qwp": math.pi / 2}


@dataclass(frozen=True)
class PortOptics:
    """The waveplates at one port, in the order in which light meets them.

    Attributes
    ----------
    rotators : tuple of str
        The name of each plate's rotator.
    kinds : tuple of {"hwp", "qwp"}
        Whether each is a half-wave or a quarter-wave plate.
    analyser : {"splitter", "polarizer"} or None
        What follows an output's plates: a polarizing splitter with a detector for H and one for V,
        or a polarizer that passes H to one detector.
    angles_deg : tuple of float
        Where the plates stand for a device without internal modes; 0 by default.
    """

    rotators: tuple[str, ...] = ()
    kinds: tuple[Literal["hwp", "qwp"], ...] = ()
    analyser: Literal["splitter", "polarizer"] | None = None
    angles_deg: tuple[float, ...] = ()

    def plates(self, states: States) -> tuple[Plate, ...]:
        """Return the plates at these angles in degrees, given by rotator."""
        return tuple(
            Plate(name, _RETARDANCE_RAD[kind], math.radians(float(states[name])))
            for name, kind in zip(self.rotators, self.kinds, strict=True)
        )


@dataclass(frozen=True)
class Wiring:
    """How sources and detectors reach a device.

    A port is one path into or out of the device, counted from 0. It holds one mode, or two if the
    device acts on polarization. A detector is one channel of the counter.

    Attributes
    ----------
    modes : int
    inputs : tuple of int
        The ports that are fed.
    placements : tuple of tuple of int
        The output at which each detector stands. There are several if the detectors are moved.
        The two detectors behind a polarizing splitter stand at the same output, H before V.
    internal : {1, 2}
        Modes at each port.
    preparers, analysers : tuple of PortOptics
        What stands before each input and behind each output, if anything does.
    """

    modes: int
    inputs: tuple[int, ...]
    placements: tuple[tuple[int, ...], ...]
    internal: int = 1
    preparers: tuple[PortOptics, ...] = ()
    analysers: tuple[PortOptics, ...] = ()

    def __post_init__(self) -> None:
        ports = {*self.inputs, *(port for placement in self.placements for port in placement)}
        if not ports <= set(range(self.ports)) or len(set(self.inputs)) < max(len(self.inputs), 2):
            raise InputError(
                f"a wiring needs two or more different inputs, and ports from 0 to {self.ports - 1}"
            )
        if len(set(map(len, self.placements))) != 1 or self.detectors < 2:
            raise InputError("every placement needs the same detectors, and two or more of them")
        if self.internal > 1 and not len(self.preparers) == len(self.analysers) == self.ports:
            raise InputError("with internal modes, every port needs its preparer and its analyser")

    @classmethod
    def whole(cls, modes: int) -> Self:
        """Return the wiring with a fibre at every input and a detector at every output."""
        return cls(modes, tuple(range(modes)), (tuple(range(modes)),))

    @classmethod
    def from_json(cls, content: Mapping[str, Any]) -> Self:
        """Return the wiring that a run recorded."""

        def frozen(value: Any) -> Any:
            if isinstance(value, Mapping):
                return PortOptics(**{key: frozen(item) for key, item in value.items()})
            return tuple(map(frozen, value)) if isinstance(value, list | tuple) else value

        return cls(**{key: frozen(value) for key, value in content.items()})

    @property
    def ports(self) -> int:
        """How many paths the device has."""
        return self.modes // self.internal

    @property
    def detectors(self) -> int:
        """How many detectors there are."""
        return len(self.placements[0])

    @property
    def is_whole(self) -> bool:
        """Whether every mode has its own fibre and detector, and nothing must be set."""
        return self == Wiring.whole(self.modes)

    @property
    def loses_light(self) -> bool:
        """Whether light can leave unseen, so that all detectors may be dark without a fault."""
        return self.detectors < self.modes

    @property
    def rotators(self) -> list[str]:
        """The name of every plate's rotator."""
        return [name for port in (*self.preparers, *self.analysers) for name in port.rotators]

    @property
    def actuators(self) -> list[str]:
        """The name of every device that a plan must set."""
        return self.rotators + [DETECTORS] * (len(self.placements) > 1)

    def placing(self, placement: Sequence[int]) -> States:
        """Return the states that put the detectors at these outputs."""
        return {DETECTORS: format_route(to_ports(*placement))} if len(self.placements) > 1 else {}

    def placement(self, setting: Setting) -> tuple[int, ...]:
        """Return the output at which each detector stands."""
        text = dict(setting.states).get(DETECTORS)
        return tuple(int(port) - 1 for port in parse_route(text)) if text else self.placements[0]

    def states_of(self, block: Singles | Scan) -> States:
        """Return the placement and the plates' angles at which a block was counted."""
        if block.optics:
            beams = (*block.optics.sources, *block.optics.detectors)
            return {p.name: round(math.degrees(p.angle_rad), 9) for b in beams for p in b.plates}
        if block.detectors is None:
            return self.resting
        outputs = np.argsort(block.detectors)[-self.detectors :].tolist()
        return {**self.resting, **self.placing(outputs)}

    @property
    def resting(self) -> States:
        """The angles at which the plates of a device without internal modes stand."""
        return {
            name: port.angles_deg[place] if port.angles_deg else 0.0
            for port in (*self.preparers, *self.analysers)
            for place, name in enumerate(port.rotators)
        }

    def singles(
        self, setting: Setting, port: int, counts: Floats, background: Floats, duration_s: Floats
    ) -> Singles:
        """Return counts that have a column for each detector, as the engine takes them."""
        if self.internal > 1:
            optics = self._optics(setting, [port])
            return Singles(port, counts, background, duration_s, optics=optics)
        by_output = np.full((len(counts), self.modes), np.nan), np.zeros((len(counts), self.modes))
        for table, values in zip(by_output, (counts, background), strict=True):
            table[:, self.placement(setting)] = values
        return Singles(port, by_output[0], by_output[1], duration_s, detectors=self._moved(setting))

    def scan(self, setting: Setting, by_detector: Scan) -> Scan:
        """Return a scan whose ``outputs`` are detectors, as the engine takes it."""
        if self.internal > 1:
            return replace(by_detector, optics=self._optics(setting, by_detector.inputs))
        outputs = np.sort(np.array(self.placement(setting))[by_detector.outputs], axis=1)
        return replace(by_detector, outputs=outputs, detectors=self._moved(setting))

    def _moved(self, setting: Setting) -> Indices | None:
        if len(self.placements) == 1:
            return None
        detectors = np.full(self.modes, -1)
        detectors[list(self.placement(setting))] = np.arange(self.detectors)
        return detectors

    def _optics(self, setting: Setting, inputs: Sequence[int]) -> Optics:
        states, outputs = dict(setting.states), self.placement(setting)
        return Optics(
            tuple(Beam(port, self.preparers[port].plates(states)) for port in inputs),
            tuple(
                Beam(port, self.analysers[port].plates(states), outputs[:place].count(port))
                for place, port in enumerate(outputs)
            ),
        )


def wiring_of(about: Mapping[str, Any], channels: int) -> Wiring:
    """Return the wiring of a run, from what its plan said and the number of its detectors."""
    if about.get("wiring"):
        return Wiring.from_json(about["wiring"])
    return Wiring.whole(about.get("modes") or channels)
