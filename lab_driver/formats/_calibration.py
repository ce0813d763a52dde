"""The calibration file."""

import json
import math
from pathlib import Path
from typing import Any

from lab_driver.decomposition import Calibration, Layout
from lab_driver.errors import InputError
from lab_driver.formats._json import check_version, read_json
from lab_driver.formats._new_file import write_new_text
from lab_driver.formats._text import PathLike

CALIBRATION_FORMAT = "lab_driver.calibration"
CALIBRATION_VERSION = 1
_KEYS = {"heaters": ("offset_rad", "slope_rad_per_mw"), "plates": ("zero_deg",)}


def calibration_to_json(calibration: Calibration) -> dict[str, Any]:
    """Return what the file holds."""
    layout = calibration.layout
    return {
        "format": CALIBRATION_FORMAT,
        "version": CALIBRATION_VERSION,
        "scheme": layout.scheme,
        "modes": layout.modes,
        "internal_modes": layout.internal_modes,
        "residual": calibration.residual,
        "heaters": calibration.heaters,
        "plates": calibration.plates,
    }


def save_calibration(calibration: Calibration, path: PathLike) -> Path:
    """Write a new calibration file, and return its path. `load_calibration` reads it.

    Examples
    --------
    >>> from lab_driver import bench
    >>> file = bench.write_bench_file("bench.toml", modes=2, programmable="clements")
    >>> save_calibration(bench.calibrate(file, "fringes")[0], "copy.json").name
    'copy.json'
    """
    return write_new_text(path, json.dumps(calibration_to_json(calibration), indent=1) + "\n")


def load_calibration(path: PathLike) -> Calibration:
    """Read what `save_calibration` wrote.

    Returns
    -------
    Calibration
        Each heater's offset and slope, and each plate's zero.

    Examples
    --------
    >>> from lab_driver import bench
    >>> file = bench.write_bench_file("bench.toml", modes=2, programmable="clements")
    >>> _ = bench.calibrate(file, "fringes")
    >>> load_calibration("fringes/calibration.json").layout.modes
    2
    """
    content = read_json(path)
    check_version(path, content, CALIBRATION_FORMAT, CALIBRATION_VERSION)
    try:
        layout = Layout(*(content.get(key) for key in ("scheme", "modes", "internal_modes")))
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    for section, keys in _KEYS.items():
        if not isinstance(content.get(section), dict):
            raise InputError(f"{path}: {section} must be a table of elements")
        for name, values in content[section].items():
            for key in keys:
                value = values.get(key) if isinstance(values, dict) else None
                least = 0 if key.startswith("slope") else -math.inf
                if type(value) not in (int, float) or not least < value < 1e9:  # type: ignore[operator]
                    raise InputError(f"{path}: {section}.{name}.{key} is missing, or out of range")
    heaters, plates = (
        {name: {key: values[key] for key in keys} for name, values in content[section].items()}
        for section, keys in _KEYS.items()
    )
    if type(residual := content.get("residual", math.nan)) not in (int, float):
        raise InputError(f"{path}: residual must be a number")
    return Calibration(layout, heaters, plates, residual)
