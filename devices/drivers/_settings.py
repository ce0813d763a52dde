"""How the keys of a driver are checked. Nothing here touches an instrument."""

import difflib
import re
from collections.abc import Iterable, Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    ValidationError,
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


Resource = Annotated[str, AfterValidator(_check_resource)]
Positive = Annotated[float, Field(gt=0, le=1e9)]
Seconds = Annotated[float, Field(gt=0, le=86400)]
Speedup = Annotated[float, Field(ge=1, le=1e9)]
Pause = Annotated[float, Field(ge=0, le=60)]
Patience = Annotated[float, Field(ge=0, le=3600)] | None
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
    reconnect_s: Patience = None
    poll_s: Annotated[float, Field(gt=0, le=5)] = 0.02
