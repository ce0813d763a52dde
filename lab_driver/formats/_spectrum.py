"""Spectrometer exports."""

from __future__ import annotations

import re

import numpy as np

from lab_driver._types import Floats
from lab_driver.errors import InputError
from lab_driver.formats import _columns
from lab_driver.formats._curves import first_curve, without_empty_end
from lab_driver.formats._layout import column_key
from lab_driver.formats._numbers import plain_number
from lab_driver.formats._options import DEFAULTS, ReadOptions
from lab_driver.formats._table import Table, too_few_rows
from lab_driver.formats._text import PathLike, shown, tell, warn
from lab_driver.optics import Spectrum
from lab_driver.optics._internal import LIGHT_NM_PER_FS, mended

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
_LEVELS = {"linear": "linear intensity", "db": "intensity in dB", "amplitude": "field amplitude"}
_AXIS_NAME = re.compile(
    r"wave|lambda|λ|wellenl|longu?[ei]|lunghezza|freq|omega|energ|波[长長]|^wl|^w$"
)
_MAKERS_IN_NM = re.compile(r">>>>>|spectrasuite|oceanview", re.I)
_PIXELS = re.compile(r"pixels?(_n\w*)?|px|channel|index")
_AUXILIARY = re.compile(r"dark|dunkel|backgr|(^|_)(bg|ref|std|err(or)?|sigma)(_|$)|referen|^[dr]$")
_PROCESSED = re.compile(
    r"process|corrected|subtracted|transmi|reflect|irradiance|(^|_)net(_|$)|^p$"
)


def _unit_in(text: str) -> str | None:
    key = f"_{column_key(text)}_"
    return next((u for u, words in _SPELLINGS.items() if re.search(f"_({words})_", key)), None)


def _axes(table: Table) -> list[int]:
    """Return the columns that can be wavelengths or frequencies, by name, unit and values."""
    values, keys = _columns.samples(table), table.keys or [""] * table.width
    pixels = {n for n in values if _PIXELS.fullmatch(keys[n]) or _columns.is_index(values[n])}
    named = {n for n in values if _AXIS_NAME.search(keys[n])}
    with_unit = {n for n in values if _unit_in(keys[n])}
    swept = {n for n in values if _columns.is_swept(values[n])}
    found = _columns.narrowed(list(values), named | with_unit | swept, swept, named, with_unit)
    found = _columns.narrowed(found, set(values) - pixels)
    if _PIXELS.fullmatch(keys[found[0]]) and not table.options.spectrum_unit:
        raise InputError(f"{table.path}: its axis is {table.label(found[0])}, not a wavelength")
    return found if len(values) > 2 and set(found) <= swept else found[:1]


def axis_column(table: Table) -> int:
    """Return the column of the wavelengths or frequencies."""
    return _axes(table)[0]


def _stated(table: Table, key: str) -> list[str]:
    """Return the lines above the data that begin with a key."""
    return [line for line in table.preamble if re.search(key, column_key(line))]


def read_axis(table: Table, column: int) -> tuple[Floats, Floats]:
    """Return wavelengths in nm, and the factor that makes values a density per wavelength."""
    table.take_mark_as_decimal(column)
    values = table.numbers(column)
    table.refuse(values <= 0, column, "but must be above zero")
    for line in _stated(table, "^xfactor_")[-1:]:
        factor = plain_number(line.partition("=")[2].partition("$")[0], "point")
        if not 1e-30 < float(factor or 0) < 1e30:
            raise InputError(f"{table.path}: {shown(line)} is no factor")
        values = values * float(factor or 0)
    texts = (*table.names[column : column + 1], *_stated(table, r"x_?axis_?(unit|mode)|^xunits"))
    named, given = next(filter(None, map(_unit_in, texts)), None), table.options.spectrum_unit
    if named and given and named != given:
        warn(f"{table.path}: the axis is labelled {named}, and read in {given} as you asked")
    unit = given or named or _guess(table, values)
    table.used_as(column, f"the axis in {unit}")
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
        warn(
            f"{table.path}: the axis has no unit, and is taken as {possible[0]}; "
            "name the unit with --spectrum-unit"
        )
    return possible[0]


def read_levels(table: Table, column: int, gaps: bool = False) -> Floats:
    """Return a column as linear intensities."""
    values, levels = table.numbers(column, gaps=gaps), table.options.levels
    stated = _stated(table, r"y_?axis_?unit|^yunits")
    words = "_".join(map(column_key, (*table.names[column : column + 1], *stated)))
    in_db = bool(re.search(r"(^|_)dbm?(_|$)", words))
    if in_db and levels not in (None, "db"):
        warn(f"{table.path}: the values are labelled dB, and read as {levels} as you asked")
    table.used_as(column, _LEVELS[levels or ("db" if in_db else "linear")])
    if levels == "db" or (levels is None and in_db):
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

    Hot pixels, saturation and a line that is cut off are warned of.

    Parameters
    ----------
    path : path
    column : str or int, optional
        The values' column, by name or counted from 1. By default it is what the spectrometer
        worked out from the others, or else the first that is no dark or reference frame.
    options : ReadOptions
        Settles what the file leaves open, such as a unit or the decimal mark.

    Returns
    -------
    Spectrum
        Linear ``intensity`` against rising ``wavelength_nm``, both of shape (points,), whatever
        the file's units were.

    Examples
    --------
    >>> from pathlib import Path
    >>> rows = [f"{780 + k / 4},{0.5 ** (k / 6) ** 2:.5f}" for k in range(-30, 31)]
    >>> _ = Path("line.csv").write_text("\\n".join(["wavelength_nm,intensity", *rows]))
    >>> line = read_spectrum("line.csv")
    >>> round(line.centre_nm, 1), round(line.fwhm_nm, 1)
    (780.0, 3.0)
    """
    table = first_curve(path, options)
    if _stated(table, "^xydata_x_y_y"):
        raise InputError(f"{path}: JCAMP with several values to a line; export it as XY points")
    if len(table.lines) < 3:
        raise too_few_rows(table, 3, "a spectrum")
    axes = _axes(table)
    chosen = _value_column(table, axes) if column is None else table.choose(column, "--column")
    # Of curves side by side, each has its own axis on its left.
    own = [axis for axis in axes if axis < chosen and axis - 1 not in axes]
    axis = max(own) if own else axes[0]
    if axis == chosen:
        raise InputError(f"{path}: --column {column} is the axis; {table.describe_columns()}")
    table = without_empty_end(table, axis, chosen)
    wavelength_nm, density = read_axis(table, axis)
    spectrum = as_spectrum(table, wavelength_nm, density * read_levels(table, chosen))
    tell(path, table.reading())
    for fault in mended(spectrum)[1]:
        warn(f"{path}: {fault}")
    return spectrum


def _value_column(table: Table, axes: list[int]) -> int:
    values, keys = _columns.samples(table), table.keys or [""] * table.width
    others = [n for n in values if n != axes[0]]
    if not others:
        raise InputError(f"{table.path}: a spectrum needs two columns; {table.describe_columns()}")
    measured = {n for n in others if n not in axes and not _PIXELS.fullmatch(keys[n])}
    measured -= {n for n in others if _columns.is_stepped(values[n]) and len(values[n]) > 10}
    processed = {n for n in others if _PROCESSED.search(keys[n])}
    processed |= {n for n in others if table.names and "%" in table.names[n]}
    light = processed | {n for n in others if not _AUXILIARY.search(keys[n])}
    varying = {n for n in others if np.ptp(values[n] if len(values[n]) else 0)}
    found = _columns.narrowed(others, measured, light, varying, processed)
    if len(found) > 1:
        warn(f"{table.path}: read {table.label(found[0])}; choose another with --column")
    return found[0]


def as_spectrum(table: Table, wavelength_nm: Floats, intensity: Floats) -> Spectrum:
    """Return a spectrum, with the file's name in any complaint."""
    try:
        ends = wavelength_nm.min(initial=np.inf), wavelength_nm.max(initial=0)
        between = (ends[0] < wavelength_nm) & (wavelength_nm < ends[1])
        if not between.any() or np.abs(intensity).max() > 1e200:
            raise InputError("a spectrum needs three different wavelengths, and finite values")
        return Spectrum(wavelength_nm, intensity)
    except InputError as error:
        raise InputError(f"{table.path}: {error}") from None
