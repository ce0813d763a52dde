"""An event of the primary stream, read as a point."""

import json
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from lab_driver.runs._log import Document
from lab_driver.runs._points import KEY, ROUTE, STATES, STEP, Point, field
from lab_driver.runs._setting import Setting
from lab_driver.runs._wiring import Wiring

# Runs of these protocols did not always record how many heralds they had.
_HALF_HERALDS = ("scattershot", "three-photon")
_PLATE_TOLERANCE_DEG = 0.5


def read_point(
    data: Mapping[str, Any], descriptor: Document, about: Mapping[str, Any], wiring: Wiring | None
) -> Point:
    """Return what an event says, given what the plan said of its run."""
    counter = about["counter"]
    configuration = descriptor.get("configuration", {}).get(counter, {}).get("data", {})
    singles = np.asarray(field(data, counter, "singles"), dtype=float)
    pairs = np.asarray(field(data, counter, "pairs"), dtype=float)
    pair_keys = (f"{counter}_pairs", f"{counter}-pairs")
    period_ps = field(configuration, counter, "pulse_period_ps", 0)
    window_ps = field(configuration, counter, "window_ps", 0)
    slots = 1 + 2 * (window_ps // period_ps) if period_ps else 0
    positions = [
        name if name in data else descriptor["object_keys"][name][0] for name in about["stages"]
    ]
    numbers = field(configuration, counter, "channels", range(1, len(singles) + 1))
    channels = tuple(map(int, numbers))
    heralds = about.get("heralds", len(singles) // 2 * (about["protocol"] in _HALF_HERALDS))
    setting = Setting.of(data[ROUTE], json.loads(data.get(STATES, "{}")))
    return Point(
        run=descriptor["run_start"],
        key=str(data[KEY]),
        step=str(data[STEP]),
        setting=setting,
        delays_fs=tuple(float(data[key]) for key in positions),
        duration_s=float(field(data, counter, "duration_s")),
        channels=channels,
        singles=singles,
        pairs=pairs,
        chance_window_s=1e-12 * (slots * period_ps or 2 * window_ps),
        # As lists, the pairs of a large run would take more memory than all the rest.
        data={key: pairs if key in pair_keys else value for key, value in data.items()},
        heralds=heralds,
        patterns=_by_mask(field(data, counter, "patterns"), channels) if heralds else {},
        problem=_find_mismatch(setting, data, about["router"], wiring),
    )


def read_power(data: Mapping[str, Any], descriptor: Document, about: Mapping[str, Any]) -> Point:
    """Return what an event of a power meter says."""
    picowatts = 1e12 * np.asarray(field(data, about["meter"], "power_w"), dtype=float)
    setting = Setting.of(data[ROUTE], json.loads(data[STATES]))
    return Point(
        run=descriptor["run_start"],
        key=str(data[KEY]),
        step=str(data[STEP]),
        setting=setting,
        delays_fs=(),
        duration_s=float(field(data, about["meter"], "duration_s")),
        channels=tuple(range(1, len(picowatts) + 1)),
        singles=picowatts,
        pairs=np.zeros((len(picowatts),) * 2),
        chance_window_s=0.0,
        data=data,
        heralds=0,
        patterns={},
        problem=_find_mismatch(setting, data, about["router"], None),
        power=True,
    )


def _by_mask(patterns: str, channels: tuple[int, ...]) -> dict[int, int]:
    bits = {str(channel): 1 << slot for slot, channel in enumerate(channels)}
    return {sum(map(bits.__getitem__, k.split(","))): n for k, n in json.loads(patterns).items()}


def _find_mismatch(
    asked: Setting, data: Mapping[str, Any], router: str, wiring: Wiring | None
) -> str | None:
    """Say what does not stand as it was asked to: someone may have moved it during a pause."""
    if isinstance(made := data.get(router), str) and made != data[ROUTE]:
        return f"the router reads {made}, not {data[ROUTE]}"
    for name, value in asked.states:
        made = data.get(name, value)
        if isinstance(value, str) and made != value:
            return f"{name} reads {made}, not {value}"
        is_plate = wiring and name in wiring.rotators
        if is_plate and abs(math.remainder(made - value, 180)) > _PLATE_TOLERANCE_DEG:
            return f"{name} reads {made:.2f}°, not {value:g}°"
    return None
