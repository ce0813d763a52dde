"""Which columns of a table hold the times and the channels, and what one step of time is worth."""

from __future__ import annotations

import re
import unicodedata
from fractions import Fraction

import numpy as np

from lab_driver._types import Floats
from lab_driver.errors import InputError
from lab_driver.formats import _columns
from lab_driver.formats._numbers import plain_number
from lab_driver.formats._options import PS_PER_UNIT
from lab_driver.formats._rows import Rows
from lab_driver.formats._text import warn

_CHANNEL = re.compile(r"ch|det|kanal|canal|input|rout")
_TIME = re.compile(r"time|t(_|$)|tag|stamp|zeit|temps|ticks?(_|$)|[pnum]?s$|\w+_time")
_PULSES = re.compile(r"sync|pulse|macro|micro|dtime")
_UNITS: dict[str, Fraction | int] = {"fs": Fraction(1, 1000), **PS_PER_UNIT}
_WORDS = {"femto": "f", "pico": "p", "nano": "n", "micro": "u", "milli": "m", "": ""}
_AMOUNT = r"(?<![\d.,/])(\d{1,12}(?:[.,]\d{1,12})?(?:e[-+]?\d{1,2})?(?:/[1-9]\d{0,5})?)"
_UNIT = r"(?<![a-z])([fpnum]?s)(?![a-z])"
_STEP = r"time ?base|ticks?|lsb|units?\b|times?(?: ?(?:stamps?|tags?))? (?:are |is )?in\b"
_RESOLUTION = r"resolution|bin[ _]?(?:size|width)"
_NOT_THE_TICK = re.compile(r"window|histogram|exposure|integration|dead|delay")


def _sample(rows: Rows, column: int) -> Floats:
    cells = (plain_number(cells[column], rows.decimal or "point") for cells in rows.top)
    values = np.array([float(cell) for cell in cells if cell])
    return values[np.abs(values) < 1e30]


def _runs_forward(values: Floats) -> bool:
    steps = np.diff(values)
    return bool(
        np.sum(steps < 0) <= 0.3 * len(steps) + 0.4 and (len(values) < 9 or steps.sum() > 0)
    )


def _could_be_channels(values: Floats) -> bool:
    distinct = len(set(values.tolist()))
    repeated = distinct <= 16 or distinct <= min(64, 0.85 * len(values))
    return repeated and bool(np.all((values == values.round()) & (np.abs(values) < 1100)))


def find_columns(rows: Rows) -> tuple[int, int | None]:
    """Return the column of the times, and that of the channels unless there is only one."""
    options, numeric, keys = rows.options, rows.numeric_columns, rows.keys or [""] * rows.width
    values = {column: _sample(rows, column) for column in numeric}
    forward = {n for n in numeric if _runs_forward(values[n])}
    counters = {n for n in numeric if _columns.is_index(values[n]) and len(numeric) > 2}
    channels = [n for n in numeric if _CHANNEL.match(keys[n])]
    times = [n for n in numeric if _TIME.match(keys[n]) and n not in channels]
    if options.channel_column is not None:
        channels = [rows.choose(options.channel_column, "--channel-column")]
    if options.time_column is not None:
        times = [rows.choose(options.time_column, "--time-column")]
    elif any(_PULSES.search(keys[n]) for n in numeric) and not forward & set(times):
        raise InputError(
            f"{rows.path}: holds sync pulses and the delays after them, and no column of running "
            f"times; count the tagger's own T3 file ({rows.describe_columns()})"
        )
    if not channels and len(numeric) > 1:
        free = [n for n in numeric if n not in times and n not in counters]
        channels = [n for n in free if _could_be_channels(values[n])]
        if len(channels) == len(numeric) == 2:  # A few small numbers: the times are the larger.
            channels = [min(channels, key=lambda n: np.abs(values[n]).max(initial=0))]
        channels = _columns.narrowed(
            channels, {n for n in channels if len(set(values[n])) > 1} - counters
        )
    if not times:
        times = [n for n in numeric if n not in channels and n not in counters]
        # An unnamed column that is left over may be the delay after a sync pulse.
        times = times if len(times) > 1 else [n for n in times if n in forward]
    times = _columns.narrowed(times, forward) if rows.names else times
    if len(numeric) == 1 and not channels and not any(map(_CHANNEL.match, keys)):
        return _columns.only(rows, times, "times that run forward", "--time-column"), None
    channel = _columns.only(rows, channels, "the channels", "--channel-column")
    times = [n for n in times if n != channel]
    return _columns.only(rows, times, "times that run forward", "--time-column"), channel


def _plain(text: str) -> str:
    text = unicodedata.normalize("NFKC", text[:500]).casefold().replace("μ", "u")
    return re.sub(
        r"(femto|pico|nano|micro|milli|\b)sec(?:ond)?s?\b", lambda m: _WORDS[m[1]] + "s", text
    )


def _amount(number: str, unit: str) -> Fraction:
    top, _, bottom = number.replace(",", ".").partition("/")
    return Fraction(top) / int(bottom or 1) * _UNITS[unit]


def _tick_in(text: str) -> Fraction | None:
    if found := re.search(rf"{_AMOUNT}[ _]?([fpnum]?s)(?![a-z])", text):
        return _amount(found[1], found[2])
    if found := re.search(rf"{_UNIT}\W{{1,5}}{_AMOUNT}", text):
        return _amount(found[2], found[1])
    return Fraction(_UNITS[found[1]]) if (found := re.search(_UNIT, text)) else None


def _tick_above(rows: Rows, key: str) -> Fraction | None:
    for clause in (c for line in rows.preamble for c in re.split(r", | \| ", _plain(line))):
        if (found := re.search(key, clause)) and not _NOT_THE_TICK.search(clause):
            beside = _tick_in(clause[found.end() :]) or _tick_in(clause[: found.start()][-14:])
            if beside:
                return beside
    return None


def find_tick(rows: Rows, column: int) -> tuple[Fraction, bool]:
    """Return one step of the times in ps, and whether the file or an option states it."""
    options, path = rows.options, rows.path
    named = _tick_in(_plain(rows.names[column])) if rows.names else None
    named = named or _tick_above(rows, _STEP)
    if options.tick_ps or options.time_unit:
        given = Fraction(repr(float(options.tick_ps or PS_PER_UNIT[options.time_unit or "ps"])))
        if named and named != given:
            warn(
                f"{path}: the times are labelled in steps of {float(named):g} ps, and read in "
                f"steps of {float(given):g} ps as you asked"
            )
        return given, True
    if not named and (resolution := _tick_above(rows, _RESOLUTION)):
        # Times in ps would all be multiples of the resolution.
        if resolution == 1:
            named = resolution
        elif (np.diff(_sample(rows, column)) % float(resolution)).any():
            named = resolution
            warn(
                f"{path}: the times name no unit, and are taken in steps of its resolution, "
                f"{float(named):g} ps; if that is wrong, give --tick"
            )
    if named and not Fraction(1, 1000) <= named <= 10**12:
        raise InputError(f"{path}: names a step of {float(named):g} ps for its times; give --tick")
    if named:
        return named, True
    if any(re.search(r"[.,]\d{1,2}\b|[.,]\d{4}|\de", cells[column], re.I) for cells in rows.top):
        raise InputError(f"{path}: the times are not whole and name no unit; give --time-unit")
    warn(f"{path}: the times name no unit, and are taken as ps; give --time-unit or --tick")
    return Fraction(1), False
