"""The keys that each driver takes. Nothing here touches an instrument."""

import difflib
import math
import re
from collections.abc import Iterable, Mapping
from typing import Annotated, Any, ClassVar, Literal, NamedTuple, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
    model_validator,
)

from lab_driver.errors import InputError

SOCKET = re.compile(r"TCPIP\d*::([\w.-]+)::(\d{1,5})::SOCKET", re.ASCII | re.IGNORECASE)
SERIAL_SOCKET = re.compile(r"ASRLsocket://([\w.-]+):(\d{1,5})::INSTR", re.ASCII)
SERIAL = re.compile(r"ASRL(?:COM)?(\d+|/[\w./:+@-]+?)(?:::INSTR)?", re.ASCII | re.IGNORECASE)
_OTHER_VISA = re.compile(r"(GPIB|USB|TCPIP)\d*(::[\w.,-]+)+::INSTR", re.ASCII | re.IGNORECASE)


def suggest(word: object, choices: Iterable[str]) -> str:
    """Return the advice for a name that is not among ``choices``."""
    choices = sorted(choices)
    folded = {choice.lower(): choice for choice in choices}
    nearest = difflib.get_close_matches(str(word).lower(), folded, n=1)
    if nearest:
        return f"did you mean {folded[nearest[0]]!r}?"
    return f"choose from {', '.join(choices)}"


def _check_resource(text: str) -> str:
    if re.fullmatch(r"COM\d+|/dev/.+", text, re.IGNORECASE):
        text = f"ASRL{text}::INSTR"
    if match := SOCKET.fullmatch(text) or SERIAL_SOCKET.fullmatch(text):
        if not 0 < int(match[2]) < 65536:
            raise ValueError(f"{match[2]} is not a TCP port")
        return text
    if match := SERIAL.fullmatch(text):
        return f"ASRL{match[1]}::INSTR"
    if _OTHER_VISA.fullmatch(text):
        return text
    raise ValueError(
        f"{text!r} is not a resource such as 'ASRL3::INSTR' (COM3), 'ASRL/dev/ttyUSB0::INSTR' "
        "or 'TCPIP::192.0.2.7::10001::SOCKET'"
    )


def _as_tuple(value: object) -> object:
    return tuple(value) if isinstance(value, list | range) else value


def _check_distinct(channels: tuple[int, ...]) -> tuple[int, ...]:
    if not channels or len(set(channels)) < len(channels):
        raise ValueError("list at least one channel, and each only once")
    return channels


def _check_rising(limits: tuple[float, float]) -> tuple[float, float]:
    if limits[0] >= limits[1]:
        raise ValueError("give the lowest position, then the highest")
    return limits


def _hex_digit(value: object) -> object:
    is_digit = isinstance(value, str) and re.fullmatch(r"[0-9A-Fa-f]", value)
    return int(str(value), 16) if is_digit else value


def _channel_keys(value: object) -> object:
    if not isinstance(value, Mapping):
        return value
    return {int(k) if re.fullmatch(r"-?[0-9]+", str(k)) else k: v for k, v in value.items()}


def _check_in_use(key: str, named: Iterable[int], channels: Iterable[int]) -> None:
    if unused := set(named) - set(channels):
        raise ValueError(f"{key}: channel {min(unused)} is not in use")


Resource = Annotated[str, AfterValidator(_check_resource)]
Positive = Annotated[float, Field(gt=0, le=1e9)]
Seconds = Annotated[float, Field(gt=0, le=86400)]
Speedup = Annotated[float, Field(ge=1, le=1e9)]
Pause = Annotated[float, Field(ge=0, le=60)]
SerialNumber = Annotated[str, Field(pattern=r"^[A-Za-z0-9_+-]{1,64}$")]
Channels = Annotated[tuple[int, ...], BeforeValidator(_as_tuple), AfterValidator(_check_distinct)]
Position = Annotated[float, Field(ge=-1e9, le=1e9)]
Limits = Annotated[
    tuple[Position, Position], BeforeValidator(_as_tuple), AfterValidator(_check_rising)
]


def _refuse_separators(key: str, value: object) -> None:
    if isinstance(value, str) and (";" in value or not value.isprintable()):
        raise InputError(f"{key}: {value!r} holds a character that could start a second command")
    if isinstance(value, Mapping):
        value = [*value, *value.values()]
    if isinstance(value, list | tuple):
        for item in value:
            _refuse_separators(key, item)


class Settings(BaseModel):
    """Base of a driver's keys: a strict pydantic model that refuses unknown keys.

    No text may hold a semicolon or a control character, so none can end a command.
    """

    model_config = ConfigDict(
        extra="forbid", frozen=True, strict=True, allow_inf_nan=False, defer_build=True
    )

    @classmethod
    def parse(cls, values: Mapping[str, Any]) -> Self:
        """Validate ``values``, or raise `InputError` naming the key."""
        for key, value in values.items():
            if key not in cls.model_fields:
                raise InputError(f"unknown key {key!r}; {suggest(key, cls.model_fields)}")
            _refuse_separators(key, value)
        try:
            return cls.model_validate(dict(values))
        except ValidationError as error:
            first = error.errors()[0]
            key = str(first["loc"][0]) if first["loc"] else ""
            cause = first["msg"].removeprefix("Value error, ")
            if first["type"] == "missing" and len(first["loc"]) == 1:
                raise InputError(f"the key {key!r} is missing") from None
            if first["type"] != "value_error":
                cause = f"{cause[0].lower()}{cause[1:]}, got {values.get(key)!r}"
            raise InputError(f"{key}: {cause}" if key else cause) from None

    def check_kind(self, kind: str) -> None:
        """Raise `InputError` if these settings describe another kind of instrument."""


class WireSettings(Settings):
    """The keys of every instrument on a serial line, a socket or a VISA bus."""

    resource: Resource
    baud_rate: Annotated[int, Field(ge=50, le=12_000_000)] | None = None
    rts_cts: bool | None = None
    visa_library: Literal["@py", "@ivi"] | None = None
    timeout_s: Seconds = 2.0
    retries: Annotated[int, Field(ge=0, le=20)] = 2
    reconnect_s: Annotated[float, Field(ge=0, le=3600)] | None = None
    poll_s: Annotated[float, Field(gt=0, le=5)] = 0.02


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


class Tdc1Settings(WireSettings):
    channels: Channels = (1, 2, 3, 4)
    level: Literal["TTL", "NIM"] = "TTL"
    threshold_v: Annotated[float, Field(ge=-3.3, le=3.3)] | None = None
    speedup: Speedup = 1.0

    @model_validator(mode="after")
    def _check_inputs(self) -> Self:
        if not set(self.channels) <= {1, 2, 3, 4}:
            raise ValueError(f"channels: a TDC1 has inputs 1 to 4, got {list(self.channels)}")
        return self


class SwabianSettings(Settings):
    serial: SerialNumber
    channels: Channels
    trigger_level_v: Annotated[float, Field(ge=-5, le=5)] | None = None
    trigger_levels_v: Annotated[
        dict[int, Annotated[float, Field(ge=-5, le=5)]], BeforeValidator(_channel_keys)
    ] = {}
    input_delays_ps: Annotated[
        dict[int, Annotated[int, Field(ge=-(10**12), le=10**12)]], BeforeValidator(_channel_keys)
    ] = {}
    dead_time_ps: Annotated[int, Field(ge=0, le=10**12)] | None = None
    buffer_tags: Annotated[int, Field(ge=16, le=2**28)] = 10_000_000
    timeout_s: Seconds = 5.0
    poll_s: Annotated[float, Field(gt=0, le=5)] = 0.02

    @model_validator(mode="after")
    def _check_channels(self) -> Self:
        _check_in_use("trigger_levels_v", self.trigger_levels_v, self.channels)
        _check_in_use("input_delays_ps", self.input_delays_ps, self.channels)
        return self


class PicoQuantSettings(Settings):
    serial: Annotated[SerialNumber, Field(max_length=7)]
    channels: Channels
    trigger_level_v: Annotated[float, Field(ge=-1.2, le=1.2)] = -0.1
    trigger_levels_v: Annotated[
        dict[int, Annotated[float, Field(ge=-1.2, le=1.2)]], BeforeValidator(_channel_keys)
    ] = {}
    zero_cross_v: Annotated[float, Field(ge=0, le=0.04)] = 0.01
    settle_s: Pause = 0.2
    timeout_s: Seconds = 5.0
    poll_s: Annotated[float, Field(gt=0, le=5)] = 0.005

    @model_validator(mode="after")
    def _check_channels(self) -> Self:
        _check_in_use("trigger_levels_v", self.trigger_levels_v, self.channels)
        return self


class PowerMeterSettings(WireSettings):
    wavelength_nm: Annotated[float, Field(ge=100, le=25_000)]
    speedup: Speedup = 1.0

    @property
    def channels(self) -> tuple[int, ...]:
        return (1,)


class N77Settings(WireSettings):
    wavelength_nm: Annotated[float, Field(ge=100, le=25_000)]
    channels: Channels
    speedup: Speedup = 1.0

    @model_validator(mode="after")
    def _check_inputs(self) -> Self:
        if not set(self.channels) <= set(range(1, 9)):
            raise ValueError(f"channels: an N77xx has inputs 1 to 8, got {list(self.channels)}")
        return self


class ReplaySettings(Settings):
    file: str
    channels: Channels


class Aq6370Settings(WireSettings):
    start_nm: Annotated[float, Field(ge=300, le=6000)] | None = None
    stop_nm: Annotated[float, Field(ge=300, le=6000)] | None = None
    points: Annotated[int, Field(ge=101, le=50001)] = 1001
    resolution_nm: Annotated[float, Field(ge=0.001, le=10)] | None = None
    level_unit: Literal["auto", "dBm", "linear"] = "auto"
    sweep_timeout_s: Seconds = 300.0
    timeout_s: Seconds = 5.0

    @model_validator(mode="after")
    def _check_span(self) -> Self:
        if (self.start_nm is None) != (self.stop_nm is None):
            raise ValueError("give both 'start_nm' and 'stop_nm', or neither")
        if self.start_nm and self.stop_nm and self.start_nm >= self.stop_nm:
            raise ValueError("stop_nm: must lie above start_nm")
        return self


class OceanSettings(Settings):
    serial: SerialNumber | None = None
    resource: Resource | None = None
    discard: Annotated[int, Field(ge=1, le=20)] = 1
    timeout_s: Seconds = 5.0
    retries: Annotated[int, Field(ge=0, le=20)] = 2

    @model_validator(mode="after")
    def _check_address(self) -> Self:
        if (self.serial is None) == (self.resource is None):
            raise ValueError("give either 'serial' (USB) or 'resource' (an HDX on the network)")
        if self.resource and not SOCKET.fullmatch(self.resource):
            raise ValueError("resource: write it as 'TCPIP::192.0.2.7::57357::SOCKET'")
        return self


class QontrolSettings(WireSettings):
    tolerance_v: Positive = 0.05
    tolerance_ma: Positive = 0.1


class Sc10Settings(WireSettings):
    settle_s: Pause = 0.05


class DiconSettings(WireSettings):
    settle_s: Pause = 0.05
