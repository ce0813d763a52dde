"""The chip file."""

from __future__ import annotations

import dataclasses
import json
import math
from pathlib import Path
from typing import Any

import numpy as np

from lab_driver._types import Floats
from lab_driver.chips import Actuator, Chip, Finding, Quality
from lab_driver.chips._internal import UNITS, nominal_chip
from lab_driver.errors import InputError
from lab_driver.formats._calibration import CALIBRATION_FORMAT
from lab_driver.formats._chip_layout import layout_from_json, layout_to_json
from lab_driver.formats._json import check_version, read_json
from lab_driver.formats._new_file import write_new_text
from lab_driver.formats._text import PathLike

CHIP_FORMAT = "lab_driver.chip"
CHIP_VERSION = 1
# The key of each of `Chip.values`, and a size that no real chip exceeds.
_ARRAYS = {
    "offset": ("offset_rad", 1e6),
    "bend": ("bend_per_heat", 1e12),
    "turn": ("turn_rad", 1e3),
    "loss": ("loss_neper", 20),
    "mixer": ("mixer_entries", 1e3),
    "gain": ("output_log_gain", 50),
    "background": ("output_background", 1),
    "crosstalk": ("crosstalk_rad_per_heat", 1e12),
}


def quality_to_json(quality: Quality) -> dict[str, Any]:
    """Return how well a chip is known, as its file and the commands give it."""
    findings = [each._asdict() | {"names": list(each.names)} for each in quality.findings]
    return dataclasses.asdict(quality) | {"findings": findings}


def save_chip(chip: Chip, path: PathLike) -> Path:
    """Write a new chip file with every digit, and return its path. `load_chip` reads it.

    Examples
    --------
    >>> from lab_driver import chips, simulators
    >>> lab = simulators.SimulatedChip("clements", 2)
    >>> save_chip(chips.learn(lab.measure, "clements", 2, max_power_mw=100), "chip.json").name
    'chip.json'
    """
    actuators = [
        each._asdict() | {"limit": each.limit if math.isfinite(each.limit) else None}
        for each in chip.actuators
    ]
    content = {"format": CHIP_FORMAT, "version": CHIP_VERSION} | quality_to_json(chip.quality)
    content |= {"layout": layout_to_json(chip.layout), "max_total_mw": chip.max_total_mw}
    content |= {"actuators": actuators, "phases": chip.phases, "couplers": chip.couplers}
    content |= {key: chip.values[name].tolist() for name, (key, _) in _ARRAYS.items()}
    entries = (f' "{key}": {json.dumps(value, allow_nan=False)}' for key, value in content.items())
    return write_new_text(path, "{\n" + ",\n".join(entries) + "\n}\n")


def load_chip(path: PathLike) -> Chip:
    """Read what `save_chip` or ``lab-driver learn`` wrote. A folder gives its latest chip.

    Returns
    -------
    Chip
        Its ``settings`` gives the drives for a target.

    Examples
    --------
    >>> from lab_driver import chips, simulators
    >>> lab = simulators.SimulatedChip("clements", 2)
    >>> _ = save_chip(chips.learn(lab.measure, "clements", 2, max_power_mw=100), "chip.json")
    >>> load_chip("chip.json").layout.modes
    2
    """
    file = chip_file(path)
    content = read_json(file)
    if isinstance(content, dict) and content.get("format") == CALIBRATION_FORMAT:
        raise InputError(f"{file}: is a calibration, not a chip; give it as --calibration")
    check_version(file, content, CHIP_FORMAT, CHIP_VERSION)
    layout = layout_from_json(content.get("layout"), f"{file}: layout")
    try:
        total = _number(content.get("max_total_mw"), "max_total_mw", optional=True)
        blank = nominal_chip(layout, _actuators(content.get("actuators")), 0.0, total or None)
        for key in ("phases", "couplers"):
            if content.get(key) != getattr(blank, key):
                raise InputError(f"its {key} are not those of its layout ({layout})")
        values = {n: _array(content, *_ARRAYS[n], like) for n, like in blank.values.items()}
        return dataclasses.replace(blank, values=values, quality=_quality(content))
    except InputError as error:
        raise InputError(f"{file}: {error}") from None


def chip_file(path: PathLike) -> Path:
    """Return the path itself, or the last of chip.json, chip-2.json, … if it is a folder."""
    if not (folder := Path(path)).is_dir():
        return folder
    later = [each for each in folder.glob("chip-*.json") if each.stem[5:].isdecimal()]
    return max(later, key=lambda each: int(each.stem[5:]), default=folder / "chip.json")


def _number(value: Any, key: str, optional: bool = False) -> Any:
    if not (optional and value is None) and not (type(value) in (int, float) and 0 <= value < 1e15):
        raise InputError(f"{key} must be a number, and not negative")
    return value


def _actuators(content: Any) -> tuple[Actuator, ...]:
    if (
        not isinstance(content, list)
        or not content
        or not all(isinstance(e, dict) for e in content)
    ):
        raise InputError("actuators must be a list of tables")
    found: list[Actuator] = []
    for each in content:
        name, unit = each.get("name"), each.get("unit")
        if not isinstance(name, str) or unit not in UNITS or name in [a.name for a in found]:
            raise InputError(f"actuator {len(found) + 1} needs its own name, and a unit of {UNITS}")
        limit = math.inf if unit == "deg" else _number(each.get("limit"), f"the limit of {name}")
        found.append(Actuator(name, unit, limit))
    return tuple(found)


def _array(content: dict[str, Any], key: str, largest: float, like: Floats) -> Floats:
    try:
        array = np.array(content.get(key))
    except ValueError:
        array = np.array(None)
    fits = array.shape == like.shape or array.size == like.size == 0
    if array.dtype.kind not in "if" or not fits or not (np.abs(array) < largest).all():
        shape = " × ".join(map(str, like.shape))
        raise InputError(f"{key} must be {shape} numbers, each smaller than {largest:g}")
    return array.astype(float).reshape(like.shape)


def _quality(content: dict[str, Any]) -> Quality:
    try:
        findings = tuple(
            Finding(str(each["kind"]), tuple(map(str, each["names"])), str(each["message"]))
            for each in content["findings"]
        )
    except (KeyError, TypeError):
        raise InputError("findings must be a list, each with a kind, names and a message") from None
    numbers = {
        field.name: _number(content.get(field.name), field.name, optional=field.default is None)
        for field in dataclasses.fields(Quality)
        if field.name != "findings"
    }
    return Quality(**numbers | {"readings": int(numbers["readings"])}, findings=findings)
