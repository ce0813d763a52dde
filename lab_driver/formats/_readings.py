"""The table of a chip's readings."""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np

from lab_driver.chips import Actuator, Readings
from lab_driver.chips._internal import UNITS
from lab_driver.errors import InputError
from lab_driver.formats._export import write_csv
from lab_driver.formats._new_file import new_file
from lab_driver.formats._options import DEFAULTS, ReadOptions
from lab_driver.formats._table import Table
from lab_driver.formats._text import MEGABYTE, PathLike, tell, warn

_OUTPUT = re.compile(r"(?:output|out)_?(\d{1,4})(?:_[a-z]+)?")
_ENDINGS = ", ".join(f"_{unit}" for unit in UNITS)


def read_readings(path: PathLike, *, options: ReadOptions = DEFAULTS) -> Readings:
    """Read a chip's readings from a table, or from the readings.csv in a folder.

    The columns are ``input``; one for each heater, ending in ``_mw``, ``_v``, ``_ma`` or
    ``_current``, or for each plate in ``_deg``; and ``output_1``, ``output_2``, ….

    Returns
    -------
    Readings
        With a row for each reading. Its inputs count from 0.

    Examples
    --------
    >>> from pathlib import Path
    >>> rows = ["input,top_mw,output_1,output_2", "1,0,0.9,0.1", "2,20,0.4,0.6"]
    >>> _ = Path("readings.csv").write_text("\\n".join(rows))
    >>> readings = read_readings("readings.csv")
    >>> readings.inputs.tolist(), readings.drives.tolist()
    ([0, 1], [[0.0], [20.0]])
    """
    file = Path(path) / "readings.csv" if Path(path).is_dir() else path
    table = Table(file, options, max_bytes=2000 * MEGABYTE)
    lit, first = table.require("input"), options.first_port
    outputs: dict[int, int] = {}
    drives: dict[str, tuple[str, int]] = {}
    for column, key in enumerate(table.keys):
        name, _, unit = key.rpartition("_")
        if found := _OUTPUT.fullmatch(key):
            is_new = outputs.setdefault(int(found[1]) - first, column) == column
        elif name and unit in UNITS:
            is_new = drives.setdefault(name, (unit, column))[1] == column
        else:
            is_new = True
            if column != lit and not table.is_empty(column):
                warn(f"{file}: {table.label(column)} is not used; a drive ends in {_ENDINGS}")
        if not is_new:
            raise InputError(f"{file}: {table.label(column)} is the second column of its part")
    if len(outputs) < 2 or sorted(outputs) != list(range(len(outputs))):
        raise InputError(
            f"{file}: needs a column for every output, from output_{first} on and without gaps "
            f"(see --first-port); {table.describe_columns()}"
        )
    if not drives:
        raise InputError(f"{file}: no column ends in {_ENDINGS}; {table.describe_columns()}")
    inputs = table.numbers(lit) - first
    last = len(outputs) - 1 + first
    table.refuse(~np.isin(inputs, range(len(outputs))), lit, f"not one of {first} to {last}")
    values = [table.numbers(column) for _, column in drives.values()]
    for (unit, column), drive in zip(drives.values(), values, strict=True):
        table.refuse((drive < 0) & (unit == "mw"), column, "but a power cannot be negative")
    light = [table.numbers(outputs[port]) for port in range(len(outputs))]
    if np.mean(np.less(light, 0)) > 0.5:
        raise InputError(f"{file}: most outputs are negative; give powers or counts, and not dB")
    tell(file, table.reading())
    actuators = tuple(Actuator(name, unit) for name, (unit, _) in drives.items())
    return Readings(actuators, np.transpose(values), inputs, np.transpose(light))  # type: ignore[arg-type]


def write_readings(readings: Readings, path: PathLike) -> Path:
    """Write the new file that `read_readings` reads, and return its path.

    Examples
    --------
    >>> import numpy as np
    >>> from lab_driver.chips import Actuator, Readings
    >>> heaters, power_mw = (Actuator("top", "mw"),), np.array([[0.0], [20.0]])
    >>> readings = Readings(heaters, power_mw, np.array([0, 1]), np.array([[9, 1], [4, 6]]))
    >>> write_readings(readings, "readings.csv").read_text().splitlines()[0]
    'input,top_mw,output_1,output_2'
    """
    header = ["input", *(each.column for each in readings.actuators)]
    header += [f"output_{port + 1}" for port in range(readings.modes)]
    rows = zip(readings.inputs.tolist(), readings.drives, readings.outputs, strict=True)
    with new_file(path) as scratch:
        write_csv(scratch, header, ([k + 1, *d.tolist(), *o.tolist()] for k, d, o in rows))
    return Path(path)
