"""The keys of each tagger, meter, spectrometer, heater source, shutter and switch."""

import re
from collections.abc import Iterable, Mapping
from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from lab_driver.devices.drivers._settings import (
    SOCKET,
    Channels,
    Patience,
    Pause,
    Positive,
    Resource,
    Seconds,
    SerialNumber,
    Settings,
    Speedup,
    WireSettings,
)


def _channel_keys(value: object) -> object:
    if not isinstance(value, Mapping):
        return value
    return {int(k) if re.fullmatch(r"-?[0-9]+", str(k)) else k: v for k, v in value.items()}


def _check_in_use(key: str, named: Iterable[int], channels: Iterable[int]) -> None:
    if unused := set(named) - set(channels):
        raise ValueError(f"{key}: channel {min(unused)} is not in use")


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
    ] = Field(default={})
    input_delays_ps: Annotated[
        dict[int, Annotated[int, Field(ge=-(10**12), le=10**12)]], BeforeValidator(_channel_keys)
    ] = Field(default={})
    dead_time_ps: Annotated[int, Field(ge=0, le=10**12)] | None = None
    buffer_tags: Annotated[int, Field(ge=16, le=2**28)] = 10_000_000
    timeout_s: Seconds = 5.0
    poll_s: Annotated[float, Field(gt=0, le=5)] = 0.02
    reconnect_s: Patience = None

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
    ] = Field(default={})
    zero_cross_v: Annotated[float, Field(ge=0, le=0.04)] = 0.01
    settle_s: Pause = 0.2
    timeout_s: Seconds = 5.0
    poll_s: Annotated[float, Field(gt=0, le=5)] = 0.005
    reconnect_s: Patience = None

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
