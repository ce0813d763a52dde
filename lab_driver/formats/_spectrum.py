"""Spectrometer exports."""

from __future__ import annotations

import re
import warnings

import numpy as np

from lab_driver._types import Floats
from lab_driver.errors import InputError, LabDriverWarning
from lab_driver.formats._options import DEFAULTS, ReadOptions
from lab_driver.formats._rows import column_key
from lab_driver.formats._table import Table, too_few_rows
from lab_driver.formats._text import PathLike
from lab_driver.optics import Spectrum
from lab_driver.optics._internal import LIGHT_NM_PER_FS

_NM_PER_UNIT = {"nm": 1.0, "um": 1e3, "m": 1e9, "angstrom": 0.1}
_NM_TIMES_UNIT = {
    "cm-1": 1e7,
    "eV": 1239.841984,
    "THz": LIGHT_NM_PER_FS * 1e3,
    "Hz": LIGHT_NM_PER_FS * 1e15,
    "rad/s": 2 * np.pi * LIGHT_NM_PER_FS * 1e15,
}
_SPELLINGS = {
    "rad/s": r"rad_?(per_)?s(_?1)?",
    "cm-1": r"cm_?1|1_cm|wavenumbers?",
    "nm": r"nm|nanomet\w+|нм",
    "um": r"um|microns?|micromet\w+|мкм",
    "angstrom": r"angstroe?ms?",
    "eV": "ev",
    "THz": "thz",
    "Hz": "hz",
    "m": "m",
}
_AXIS_NAME = re.compile(r"wave|lambda|λ|wellenl|longu?[ei]|lunghezza|freq|omega|energ|波[长長]|^wl")
_MAKERS_IN_NM = re.compile(r">>>>>|spectrasuite|oceanview", re.I)


def _unit_in(text: str) -> str | None:
    key = f"_{column_key(text)}_"
    return next((u for u, words in _SPELLINGS.items() if re.search(f"_({words})_", key)), None)


def axis_column(table: Table) -> int:
    """Return the column of the wavelengths or frequencies."""
    for test in (_AXIS_NAME.search, _unit_in):
        for column in table.numeric_columns:
            if table.names and test(table.keys[column]):
                return column
    first = table.numeric_columns[0]
    if table.names and re.fullmatch(r"pixels?|px|channel|index|", table.keys[first]):
        if len(table.numeric_columns) > 2:
            return table.numeric_columns[1]
        if table.keys[first] and not table.options.spectrum_unit:
            raise InputError(f"{table.path}: its axis is {table.label(first)}, not a wavelength")
    return first


def read_axis(table: Table, column: int) -> tuple[Floats, Floats]:
    """Return wavelengths in nm, and the factor that makes values a density per wavelength."""
    table.take_mark_as_decimal(column)
    values = table.numbers(column)
    table.refuse(values <= 0, column, "but must be above zero")
    stated = [
        line for line in table.preamble if re.search(r"x_?axis_?(unit|mode)", column_key(line))
    ]
    named = (_unit_in(text) for text in (*table.names[column : column + 1], *stated))
    unit = next(filter(None, (table.options.spectrum_unit, *named)), "") or _guess(table, values)
    if unit in _NM_PER_UNIT:
        return values * _NM_PER_UNIT[unit], np.ones(len(values))
    return _NM_TIMES_UNIT[unit] / values, (values / np.median(values)) ** 2


def _guess(table: Table, values: Floats) -> str:
    """Return the one unit in which these numbers are light."""
    middle = float(np.median(values))
    if 150 <= middle <= 3000:
        possible = ["nm"]
    else:
        in_nm = {unit: middle * factor for unit, factor in _NM_PER_UNIT.items()}
        in_nm |= {unit: factor / middle for unit, factor in _NM_TIMES_UNIT.items()}
        possible = [unit for unit, nm in in_nm.items() if 300 <= nm <= 3000]
    if len(possible) != 1:
        guesses = f"could be {' or '.join(possible)}" if possible else "is no usual wavelength"
        raise InputError(
            f"{table.path}: the axis has no unit, and {middle:g} {guesses}; "
            "name the unit with --spectrum-unit"
        )
    if not _MAKERS_IN_NM.search("\n".join(table.preamble)):
        warnings.warn(
            f"{table.path}: the axis has no unit, and is taken as {possible[0]}; "
            "name the unit with --spectrum-unit",
            LabDriverWarning,
            stacklevel=2,
        )
    return possible[0]


def read_levels(table: Table, column: int, gaps: bool = False) -> Floats:
    """Return a column as linear intensities."""
    values, levels = table.numbers(column, gaps=gaps), table.options.levels
    stated = [line for line in table.preamble if re.search(r"y_?axis_?unit", column_key(line))]
    words = "_".join(map(column_key, (*table.names[column : column + 1], *stated)))
    if levels == "db" or (levels is None and re.search(r"(^|_)dbm?(_|$)", words)):
        table.refuse(np.abs(values) > 1000, column, "which is no level in dB")
        return 10 ** (values / 10)
    known = values[np.isfinite(values)]
    if levels is None and len(known) and np.mean(known < 0) > 0.7 and known.max() < -known.min():
        raise InputError(
            f"{table.path}: {table.label(column)} is mostly negative, as levels in dB are; "
            "settle it with --levels db or --levels linear"
        )
    if levels == "amplitude":
        table.refuse(np.abs(values) > 1e150, column, "which is too large")
        return values * np.abs(values)
    return values


def read_spectrum(
    path: PathLike, *, column: str | int | None = None, options: ReadOptions = DEFAULTS
) -> Spectrum:
    """Read a spectrometer's export, or any table of an axis and values.

    Parameters
    ----------
    path : path
    column : str or int, optional
        The values' column, by name or counted from 1. By default it is the first beside the axis,
        or the last if that holds what the spectrometer worked out from the others.
    options : ReadOptions
    """
    table = Table(path, options)
    if len(table.lines) < 3:
        raise too_few_rows(table, 3, "a spectrum")
    axis = axis_column(table)
    others = [each for each in table.numeric_columns if each != axis]
    others = [each for each in others if each > axis] or others
    if column is not None:
        chosen = table.choose(column, "--column")
    elif not others:
        raise InputError(f"{path}: a spectrum needs two columns; {table.describe_columns()}")
    else:
        worked_out = [n for n in others if table.names and "%" in table.names[n]]
        chosen = worked_out[-1] if worked_out else others[0]
        if len(others) > 1:
            message = f"{path}: read {table.label(chosen)}; choose another with --column"
            warnings.warn(message, LabDriverWarning, stacklevel=2)
    wavelength_nm, density = read_axis(table, axis)
    return as_spectrum(table, wavelength_nm, density * read_levels(table, chosen))


def as_spectrum(table: Table, wavelength_nm: Floats, intensity: Floats) -> Spectrum:
    """Return a spectrum, with the file's name in any complaint."""
    try:
        if len(np.unique(wavelength_nm)) < 3 or np.abs(intensity).max() > 1e200:
            raise InputError("a spectrum needs three different wavelengths, and finite values")
        return Spectrum(wavelength_nm, intensity)
    except InputError as error:
        raise InputError(f"{table.path}: {error}") from None
