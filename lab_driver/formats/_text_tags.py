"""Tables of time tags. A time never passes through a float."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lab_driver.errors import InputError
from lab_driver.formats._clean import Stretch
from lab_driver.formats._layout import Row
from lab_driver.formats._options import ReadOptions
from lab_driver.formats._rows import Rows
from lab_driver.formats._tag_columns import find_columns, find_tick
from lab_driver.formats._tag_records import WHOLE, Part, Tags, TagSource, in_ps, warn_cut_short
from lab_driver.formats._text import Lines, PathLike, first_bytes, marked_encoding, shown

_CHUNK_LINES = 1 << 15
_ONLY_CHANNEL = 1
_LATEST_PS = 2**62


def open_table(path: PathLike, options: ReadOptions) -> TagSource:
    """Open a table of times and channels, or a list of one channel's times."""
    rows = Rows(path, options)
    time, channel = find_columns(rows)
    tick, stated = find_tick(rows, time)
    reader = _Reader(time, channel, tick, stated)
    reading = f"{rows.label(time)} as times in steps of {float(tick):.9g} ps, "
    reading += (
        f"all of channel {_ONLY_CHANNEL}"
        if channel is None
        else f"{rows.label(channel)} as channels"
    )
    wide = (marked_encoding(first_bytes(path)) or options.encoding or "utf-8") not in (
        "utf-8",
        "utf-8-sig",
    )

    unread = [rows]

    def tags(part: Part) -> Iterator[Tags]:
        if part != WHOLE:
            return reader.part(rows, part)
        return reader.whole(unread.pop() if unread else Rows(path, options))

    return TagSource(reading, tags, divisible=not wide and rows.scanner() is not None)


@dataclass(frozen=True)
class _Reader:
    time: int
    channel: int | None
    tick_ps: Fraction
    tick_is_stated: bool

    def whole(self, rows: Rows) -> Iterator[Tags]:
        """Yield all tags."""
        batch, before = list[Row](), list[Row]()
        try:
            for piece in rows.pieces():
                if isinstance(piece, Stretch) or len(batch) == _CHUNK_LINES:
                    before, batch = batch, []
                    yield from [self._careful(rows, before)] if before else []
                if isinstance(piece, Stretch):
                    before = list(rows.rows_of(piece.last()))
                    yield self._quick(rows, piece)
                else:
                    batch.append(piece)
        except InputError:
            self._careful(rows, batch)  # A fault on an earlier line is named first.
            raise
        if batch and _is_open(rows.path) and self._is_torn(batch[-1], (before + batch)[-2:][0]):
            warn_cut_short(rows.path, f"line {batch.pop()[0]} is incomplete")
        if batch:
            yield self._careful(rows, batch)

    def part(self, rows: Rows, part: Part) -> Iterator[Tags]:
        """Yield a part's tags. Its lines have no numbers of their own, so all must be clean."""
        lines = Lines(rows.path, span=part.within(0, Path(rows.path).stat().st_size))
        scanner = rows.scanner()
        while not part.number and lines.number < rows.first_line - 1:
            next(lines)
        while scanner and lines.fill():
            if stretch := scanner.take(lines):
                yield self._quick(rows, stretch)
            elif next(lines)[1].strip():
                raise InputError(f"{rows.path}: cannot be read in parts")

    def _is_torn(self, last: Row, before: Row) -> bool:
        """Return whether the last row lacks a cell, or some digits of its time."""
        digits = [len(re.split("[.,]", row[1][self.time].strip())[0]) for row in (last, before)]
        unnamed = self.channel is not None and not last[1][self.channel].strip()
        return unnamed or not last[1][self.time].strip() or digits[0] < digits[1]

    def _careful(self, rows: Rows, batch: list[Row]) -> Tags:
        try:
            times = _whole(rows, batch, self.time, self.tick_ps, self.tick_is_stated)
        except InputError:
            for row in batch if len(batch) > 1 else ():
                self._careful(rows, [row])  # A channel may be at fault on an earlier line.
            raise
        if self.channel is None:
            return times, np.full(len(batch), _ONLY_CHANNEL, np.uint8)
        return times, _whole(rows, batch, self.channel, Fraction(1), True)

    def _quick(self, rows: Rows, stretch: Stretch) -> Tags:
        times = _scanned(rows, stretch, self.time, self.tick_ps)
        channels: NDArray[Any] | None = np.full(len(stretch.lines), _ONLY_CHANNEL, np.uint8)
        if self.channel is not None:
            channels = _scanned(rows, stretch, self.channel, Fraction(1))
        if times is None or channels is None:
            return self._careful(rows, list(rows.rows_of(stretch)))
        return times, channels


def _is_open(path: PathLike) -> bool:
    """Return whether a text file's last line has no end."""
    with Path(path).open("rb") as file:
        if file.read(2) == b"PK":
            return False
        file.seek(max(Path(path).stat().st_size - 2, 0))
        return not re.search(rb"[\r\n]\0?$", file.read())


def _scanned(rows: Rows, stretch: Stretch, column: int, tick: Fraction) -> NDArray[np.int64] | None:
    """Return what `_whole` would, or None where that takes its care."""
    if column not in rows.numeric_columns:
        return None
    place = rows.numeric_columns.index(column)
    digits, powers = stretch.digits[place], stretch.powers[place]
    lowest, highest, largest = int(powers.min()), int(powers.max()), int(digits.max())
    if highest - lowest > 18 or abs(lowest) > 30 or (tick == 1 and highest > 0):
        return None
    if lowest < highest:
        largest = int((digits * 10.0 ** (powers - lowest)).max())
        digits = digits * (10 ** (powers - lowest)).astype(np.uint64)
    if largest >= _LATEST_PS:
        return None
    values, step = digits.astype(np.int64), tick * Fraction(10) ** lowest
    if stretch.negative[place].any():
        np.negative(values, out=values, where=stretch.negative[place].view(bool))
    if tick == 1 and lowest < 0 and (lowest < -18 or (values % 10**-lowest).any()):
        return None
    return in_ps(values, step)


def _whole(
    rows: Rows, batch: list[Row], column: int, tick: Fraction, stated: bool
) -> NDArray[np.int64]:
    """Return a column times a tick, rounded to whole ps."""
    cells = [row[1][column] for row in batch]
    if re.fullmatch(r"(?:[0-9]{1,18}\n)*+", "\n".join([*cells, ""])):
        scaled = in_ps(np.array(cells, dtype=np.int64), tick)
        if scaled is not None:
            return scaled
    values = []
    for (line, _), cell in zip(batch, cells, strict=True):
        number = rows.exact(cell, line, column)
        value = Fraction(number) * tick
        if not stated and value.denominator != 1:
            raise rows.error(line, "the times are not whole and name no unit; give --time-unit")
        rounded = tick == 1 and "e" in cell.lower() and int(number.as_tuple().exponent) > 0
        if abs(value) >= _LATEST_PS or rounded or (tick == 1 and value.denominator != 1):
            cause = "is not a whole number below 2^62 with all its digits; a float loses ticks"
            raise rows.error(line, f"{rows.label(column)} {shown(cell.strip())} {cause}")
        values.append(round(value))
    return np.array(values, dtype=np.int64)
