"""The keys of each stage and rotator, and the scales of the APT stages."""

import math
import re
from typing import Annotated, ClassVar, Literal, NamedTuple, Self

from pydantic import BeforeValidator, Field, model_validator

from lab_driver.devices.drivers._settings import (
    Limits,
    Pause,
    Positive,
    Seconds,
    SerialNumber,
    WireSettings,
    suggest,
)
from lab_driver.errors import InputError


def _hex_digit(value: object) -> object:
    is_digit = isinstance(value, str) and re.fullmatch(r"[0-9A-Fa-f]", value)
    return int(str(value), 16) if is_digit else value


class AxisSettings(WireSettings):
    """The keys of every stage and rotator, in mm or degrees."""

    limits: Limits | None = None
    tolerance: Positive | None = None
    move_timeout_s: Seconds | None = None
    home_timeout_s: Seconds = 120.0
    stall_s: Seconds = 5.0
    rehome: Literal["never", "at-rest", "always"] = "at-rest"


class AptStage(NamedTuple):
    """What an APT controller cannot tell about the stage plugged into it."""

    counts_per_unit: float
    unit: str
    travel: float
    speed: float
    acceleration: float


_Z8 = {"Z806": 6, "Z812": 12, "Z825": 25, "MTS25-Z8": 25, "MTS50-Z8": 50}
_Z9 = {"Z906": 6, "Z912": 12, "Z925": 25}
_DDSM = {"DDSM50": 50, "DDSM100": 100}
_DDS = {"DDS220": 220, "DDS300": 300, "DDS600": 600}


class AptSettings(AxisSettings):
    """The keys of a Thorlabs APT controller."""

    stages: ClassVar[dict[str, AptStage]] = {}

    stage: str | None = None
    counts_per_unit: Annotated[float, Field(ge=1, le=1e9)] | None = None
    unit: Literal["mm", "deg"] | None = None
    speed: Annotated[float, Field(ge=1e-3, le=1000)] | None = None
    acceleration: Annotated[float, Field(ge=1e-2, le=10_000)] | None = None
    serial: Annotated[int, Field(ge=0)] | SerialNumber | None = None
    command_gap_s: Pause = 0.2

    @model_validator(mode="after")
    def _check_scale(self) -> Self:
        if self.stage is None:
            if not (self.counts_per_unit and self.unit and (self.limits or self.unit == "deg")):
                raise ValueError(
                    "the scale is unknown: give 'stage', one of "
                    f"{', '.join(self.stages)}; or 'counts_per_unit', 'unit' and 'limits'"
                )
        elif self.stage not in self.stages:
            raise ValueError(f"stage: unknown {self.stage!r}; {suggest(self.stage, self.stages)}")
        elif self.unit not in (None, self.stages[self.stage].unit):
            raise ValueError(f"unit: a {self.stage} moves in {self.stages[self.stage].unit}")
        return self

    def resolve_stage(self) -> AptStage:
        """Return the named stage, with what the other keys override."""
        known = self.stages.get(self.stage or "", AptStage(0, "", math.inf, 1.0, 1.0))
        return AptStage(
            self.counts_per_unit or known.counts_per_unit,
            self.unit or known.unit,
            known.travel,
            self.speed or known.speed,
            self.acceleration or known.acceleration,
        )

    def check_kind(self, kind: str) -> None:
        unit = self.resolve_stage().unit
        if (unit == "deg") != (kind == "rotator"):
            key = "stage" if self.stage else "unit"
            raise InputError(f"{key}: this axis moves in {unit}, so it cannot be a {kind}")


class Kdc101Settings(AptSettings):
    stages: ClassVar[dict[str, AptStage]] = {
        **{name: AptStage(34554.96, "mm", mm, 2.0, 1.5) for name, mm in _Z8.items()},
        **{name: AptStage(34554.9, "mm", mm, 2.0, 1.5) for name, mm in _Z9.items()},
        "PRM1Z8": AptStage(1919.641858, "deg", math.inf, 10.0, 10.0),
    }


class Kbd101Settings(AptSettings):
    stages: ClassVar[dict[str, AptStage]] = {
        **{name: AptStage(2000.0, "mm", mm, 20.0, 200.0) for name, mm in _DDSM.items()},
        **{name: AptStage(20000.0, "mm", mm, 20.0, 200.0) for name, mm in _DDS.items()},
    }


class K10cr1Settings(AptSettings):
    stages: ClassVar[dict[str, AptStage]] = {
        "K10CR1": AptStage(409600 / 3, "deg", math.inf, 10.0, 10.0)
    }

    stage: str | None = "K10CR1"


class K10cr2Settings(AptSettings):
    stages: ClassVar[dict[str, AptStage]] = {"K10CR2": K10cr1Settings.stages["K10CR1"]}

    stage: str | None = "K10CR2"


class Kst101Settings(AptSettings):
    stages: ClassVar[dict[str, AptStage]] = {
        **{f"ZST2{mm:02d}": AptStage(2008645.63, "mm", mm, 1.0, 1.0) for mm in (6, 13, 25)},
        **{f"ZFS{mm:02d}": AptStage(2184533.33, "mm", mm, 1.0, 1.0) for mm in (6, 13, 25)},
    }


class LtsSettings(AptSettings):
    stages: ClassVar[dict[str, AptStage]] = {
        f"LTS{mm}": AptStage(409600.0, "mm", mm, 10.0, 10.0) for mm in (150, 300, 450)
    }


class Smc100Settings(AxisSettings):
    address: Annotated[int, Field(ge=1, le=31)] = 1
    speed: Annotated[float, Field(ge=1e-3, le=1000)] | None = None


class EspSettings(AxisSettings):
    axis: Annotated[int, Field(ge=1, le=3)] = 1
    speed: Annotated[float, Field(ge=1e-3, le=1000)] | None = None
    home_mode: Annotated[int, Field(ge=0, le=6)] | None = None


class Ell14Settings(AxisSettings):
    address: Annotated[int, BeforeValidator(_hex_digit), Field(ge=0, le=15)] = 0
    home_timeout_s: Seconds = 15.0
