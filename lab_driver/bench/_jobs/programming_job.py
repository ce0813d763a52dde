"""What the jobs on a programmable interferometer share."""

import hashlib
from typing import Any

import numpy as np

from lab_driver.bench._assembly.bench import Bench
from lab_driver.chips import Chip, ChipLayout
from lab_driver.errors import InputError
from lab_driver.formats._internal import PathLike, to_json

_MUST_STAY = {
    "target": "matrix",
    "laws": "calibration",
    "verified_by": "protocol",
    "chip": "chip or layout",
}


def parts_of(bench: Bench) -> ChipLayout:
    """Return the layout in the bench file."""
    if bench.config.programming is None:
        raise InputError(
            f"{bench.config.origin}: has no [programming]; `init --programmable` writes an example"
        )
    return bench.config.programming.parts(bench.config.modes)


def plates_of(bench: Bench) -> dict[str, Any]:
    """Return the rotator of each plate."""
    return {name: device for name, device in bench.actuators.items() if device.egu == "deg"}


def laws_of(bench: Bench) -> dict[str, list[float]]:
    """Return what turns each setting into a drive, which a calibration changes."""
    keys = ("offset_rad", "slope_rad_per_mw", "zero_deg")
    return {
        name: [getattr(actuator, key).get() for key in keys if hasattr(actuator, key)]
        for name, actuator in bench.actuators.items()
    }


def chip_digest(chip: Chip | None) -> str | None:
    """Return a short text that is the same only for the same chip."""
    if chip is None:
        return None
    numbers = np.concatenate([value.ravel() for _, value in sorted(chip.values.items())])
    return hashlib.sha256(repr(chip.layout.parts).encode() + numbers.tobytes()).hexdigest()[:16]


def refuse_another_job(out: PathLike | None, before: dict[str, Any], job: dict[str, Any]) -> None:
    """Refuse to resume a run that was begun for something else."""
    for key, value in to_json(job).items():
        if key in _MUST_STAY and before.get(key, value) != value:
            raise InputError(
                f"{out}: was begun with another {_MUST_STAY[key]}; give the same one to resume"
            )
