"""The ``[polarization]`` section of a bench file."""

from collections.abc import Callable, Mapping
from typing import Annotated, Any, Literal

from pydantic import Field

from lab_driver._settings import Number, Section
from lab_driver.errors import InputError
from lab_driver.runs import PortOptics

Kinds = Mapping[str, Literal["hwp", "qwp"] | None]

_MOST_MODES = 64


class PreparerSettings(Section):
    """The rotators of one port's waveplates, in the order in which light meets them."""

    plates: Annotated[tuple[str, ...], Field(max_length=3)] = ()
    angles_deg: tuple[Annotated[Number, Field(ge=-360, le=360)], ...] = ()

    def optics(self, kinds: Kinds) -> PortOptics:
        """Return the plates, given the kind of each rotator's."""
        found = tuple(kind for name in self.plates if (kind := kinds[name]))
        return PortOptics(self.plates, found, getattr(self, "analyser", None), self.angles_deg)


class AnalyserSettings(PreparerSettings):
    """The waveplates behind an output, and what follows them."""

    analyser: Literal["splitter", "polarizer"] | None = None


class PolarizationSettings(Section):
    """What stands before each input and behind each output."""

    internal_modes: Literal[1, 2] = 2
    inputs: tuple[PreparerSettings, ...] = ()
    outputs: tuple[AnalyserSettings, ...] = ()

    def check(self, modes: int, kinds: Kinds) -> None:
        """Raise `ValueError` unless the plates exist, and can reach both polarizations."""
        paths, odd = divmod(modes, self.internal_modes)
        if odd or paths < 2:
            raise ValueError(
                f"polarization: modes must be even and at least 4, since each of two or more paths "
                f"holds H and V; it is {modes}"
            )
        used: dict[str, str] = {}
        for side, ports in (("inputs", self.inputs), ("outputs", self.outputs)):
            if len(ports) != paths and (ports or self.internal_modes == 2):
                raise ValueError(
                    f"polarization.{side} must have {paths} entries, one for each path; "
                    f"it has {len(ports)}"
                )
            for number, port in enumerate(ports, 1):
                place = f"polarization.{side}[{number}]"
                for name in port.plates:
                    if name not in kinds:
                        raise ValueError(f"{place}: there is no [rotators.{name}]")
                    if kinds[name] is None:
                        raise ValueError(f'rotators.{name} needs plate = "hwp" or plate = "qwp"')
                    if name in used:
                        raise ValueError(f"{place}: the rotator {name} is in {used[name]} already")
                    used[name] = place
                if problem := self._find_problem(port):
                    raise ValueError(f"{place}: {problem}")

    def _find_problem(self, port: PreparerSettings) -> str | None:
        analyser = getattr(port, "analyser", "")
        if self.internal_modes == 1:
            if analyser == "splitter":
                return "a splitter has two detectors, and with internal_modes = 1 an output has one"
            mismatched = port.angles_deg and len(port.angles_deg) != len(port.plates)
            return "angles_deg must have an angle for each plate" if mismatched else None
        if port.angles_deg:
            return "angles_deg is for internal_modes = 1; otherwise the plan chooses the angles"
        if analyser is None:
            return 'say how it is analysed: analyser = "splitter" or "polarizer"'
        if not port.plates and analyser != "splitter":
            return "without plates, V is never measured here"
        return None


def polarization_sections(
    modes: int, internal: int, rotator: Callable[[], dict[str, Any]]
) -> dict[str, Any]:
    """Return the sections of a bench with two quarter-wave plates at each port, if it needs any.

    Unlike a half-wave plate's, the zeros of such a pair can be told from a turn of the device.
    """
    if internal not in (1, 2):
        raise InputError(f"internal must be 1, or 2 for polarization; it is {internal}")
    if internal == 1:
        return {}
    paths = range(1, min(modes, _MOST_MODES) // 2 + 1)
    inputs = [{"plates": [f"input{path}_a", f"input{path}_b"]} for path in paths]
    outputs = [{"plates": [f"output{path}_a", f"output{path}_b"]} for path in paths]
    names = [name for port in inputs + outputs for name in port["plates"]]
    return {
        "rotators": {name: rotator() | {"plate": "qwp"} for name in names},
        "polarization": {
            "inputs": inputs,
            "outputs": [port | {"analyser": "splitter"} for port in outputs],
        },
    }
