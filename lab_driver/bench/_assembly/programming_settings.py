"""The ``[programming]`` section of a bench file."""

from collections.abc import Collection
from typing import Annotated, Any, Literal

from pydantic import Field

from lab_driver._settings import File, Number, Positive, Section, Whole
from lab_driver.chips import ChipLayout
from lab_driver.decomposition import Layout
from lab_driver.devices.drivers._internal import suggest
from lab_driver.errors import InputError
from lab_driver.formats import read_chip_layout

Scheme = Literal["reck", "clements", "spatial-internal"]


class HeaterLaw(Section):
    """A heater's limits, and its phase against power."""

    max_voltage_v: Positive | None = None
    max_current_ma: Positive | None = None
    resistance_ohm: Positive | None = None
    slope_rad_per_mw: Positive | None = None
    offset_rad: Number = 0.0
    settle_s: Annotated[Number, Field(ge=0, le=600)] = 0.0
    drive: Literal["voltage", "current"] = "voltage"


class PhaseSettings(HeaterLaw):
    """The heater of one phase."""

    heaters: str
    channel: Annotated[Whole, Field(ge=0)]


class ProgrammingSettings(Section):
    """Which actuator sets which element. A plate is set by the rotator of its name, by default."""

    scheme: Literal[Scheme, "mixers", "custom"]
    layout_file: File | None = None
    internal_modes: Literal[1, 2] = 1
    calibration: File | None = None
    chip: File | None = None
    max_total_mw: Positive | None = None
    heater: HeaterLaw = HeaterLaw()
    phases: dict[str, PhaseSettings] = Field(default_factory=dict)
    plates: dict[str, str] = Field(default_factory=dict)

    def layout(self, modes: int) -> Layout:
        """Return the layout that `decompose` fills, which only the three schemes have."""
        if self.scheme in ("mixers", "custom"):
            raise InputError(f"a {self.scheme} layout is set from a learnt chip: run learn first")
        return Layout(self.scheme, modes, self.internal_modes)

    def parts(self, modes: int) -> ChipLayout:
        """Return the interferometer's parts."""
        if (self.scheme == "custom") != bool(self.layout_file):
            raise InputError('programming: scheme = "custom" and layout_file go together')
        if self.layout_file is None:
            return ChipLayout.named(self.scheme, modes, list(self.phases), self.internal_modes)
        if (parts := read_chip_layout(self.layout_file)).modes != modes:
            raise InputError(f"{self.layout_file}: has {parts.modes} modes, and the bench {modes}")
        return parts

    def law(self, element: str) -> dict[str, Any]:
        """Return a heater's keys: its own, and else those that all share."""
        own = self.phases[element].model_dump(exclude_unset=True, exclude={"heaters", "channel"})
        return self.heater.model_dump() | own

    def rotator_names(self, modes: int, rotators: Collection[str]) -> dict[str, str]:
        """Return the rotator of each plate that has one."""
        plates = (p.name for p in self.parts(modes).parts if p.kind in ("qwp", "hwp"))
        return {name: name for name in plates if name in rotators} | self.plates

    def check(self, modes: int, rotators: Collection[str], banks: Collection[str]) -> None:
        """Raise `ValueError` unless every element that must move has an actuator of its own."""
        layout, plates = self.parts(modes), self.rotator_names(modes, rotators)
        # A part that has no actuator in a layout of one's own is a static one.
        needed = (
            {p.name for p in layout.textbook.parts if not p.fixed} if layout.textbook else {*()}
        )
        for key, given, kinds in (
            ("phases", self.phases, ["phase"]),
            ("plates", plates, ["qwp", "hwp"]),
        ):
            parts = [part for part in layout.parts if part.kind in kinds]
            names = [part.name for part in parts]
            if unknown := [name for name in given if name not in names]:
                advice = suggest(unknown[0], names) if names else f"it has no {key}"
                raise ValueError(
                    f"programming.{key}: no {unknown[0]!r} in {layout.textbook or layout}; {advice}"
                )
            lacking_parts = needed - {*given, *layout.port_phases}
            if missing := [p.name for p in parts if p.name in lacking_parts]:
                raise ValueError(f"programming.{key}: no actuator sets {', '.join(missing[:8])}")
        outputs = {name: (each.heaters, each.channel) for name, each in self.phases.items()}
        users: dict[object, str] = {}
        for name, actuator in (*outputs.items(), *plates.items()):
            if users.setdefault(actuator, name) != name:
                raise ValueError(f"programming: {users[actuator]} and {name} share one actuator")
        for name, rotator in plates.items():
            if rotator not in rotators:
                raise ValueError(f"programming.plates.{name}: there is no [rotators.{rotator}]")
        for name, (bank, _) in outputs.items():
            if bank not in banks:
                raise ValueError(f"programming.phases.{name}: there is no [heaters.{bank}]")
            if lacking := [key for key, value in self.law(name).items() if value is None]:
                raise ValueError(
                    f"programming.phases.{name}: give {lacking[0]} here, or in [programming.heater]"
                )
