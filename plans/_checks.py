"""Refusing arguments and devices before anything moves."""

import math
from collections.abc import Sequence
from numbers import Integral, Real
from typing import Any

from bluesky.protocols import Movable, Readable, Triggerable

from lab_driver.errors import InputError

_MOST = 1_000_000


def require_positive(**values: float | None) -> None:
    """Refuse an argument that is given and is not a finite number above zero."""
    for name, value in values.items():
        if value is not None and not (isinstance(value, Real) and 0 < float(value) < math.inf):
            raise InputError(f"{name} must be a number above zero, not {value!r}")


def require_duration(**values: float | None) -> None:
    """Refuse the time of a count that is given, and is not from a microsecond to 11 days."""
    require_positive(**values)
    for name, value in values.items():
        if value is not None and not 1e-6 <= value <= 1e6:
            raise InputError(f"{name} must be from 1e-06 to 1e+06 s, not {value:g}")


def require_whole(least: int, **values: int) -> None:
    """Refuse an argument that is not a whole number from ``least`` to a million."""
    for name, value in values.items():
        if not (isinstance(value, Integral) and value >= least):
            raise InputError(f"{name} must be a whole number from {least}, not {value!r}")
        if value > _MOST:
            raise InputError(f"{name} must be at most {_MOST:,}, not {value:,}")


def require(device: object, role: str, *protocols: type, attribute: str = "name") -> None:
    """Refuse a device that cannot play its role."""
    if not (all(isinstance(device, kind) for kind in protocols) and hasattr(device, attribute)):
        needs = " and ".join(kind.__name__ for kind in protocols)
        extra = "" if attribute == "name" else f", with a signal {attribute}"
        name = getattr(device, "name", device)
        raise InputError(f"the {role} must be a device that is {needs}{extra}; {name!r} is not")


def require_roles(
    counter: Any,
    meter: Any,
    router: Any,
    spectrometer: Any,
    stages: Sequence[Any],
    actuators: Sequence[Any],
) -> None:
    """Refuse a device that cannot play its role. None leaves a role empty."""
    if counter is not None:
        require(counter, "counter", Readable, Triggerable, attribute="preset_s")
    if meter is not None:
        require(meter, "power meter", Readable, Triggerable, attribute="power_w")
    if router is not None:
        require(router, "router", Movable)
    if spectrometer is not None:
        require(spectrometer, "spectrometer", Readable, Triggerable)
    for stage in stages:
        require(stage, "delay stage", Readable, Movable)
        if (unit := getattr(stage, "egu", "")) not in ("", "fs"):
            raise InputError(f"{stage.name} moves in {unit}, and a delay stage must move in fs")
    for actuator in actuators:
        require(actuator, "actuator", Readable, Movable)
    if counter is None and getattr(meter, "by_hand", False):
        raise InputError(
            "this job takes hundreds of readings at every output, too many for a power meter that "
            "is moved by hand: give it a [meter_switch] or a channel for each output, or count "
            "photons"
        )
