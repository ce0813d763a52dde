"""Clean stretches of a table, read at once by a compiled loop.

A line is clean if it has the table's columns, no quotes, and a plain number in each numeric column.
Any other line is left to the careful reader, so results and messages do not depend on this one.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from fractions import Fraction
from functools import cache

import numpy as np
from numpy import uint64
from numpy.typing import NDArray

from lab_driver._native import Bits, Bytes, Integers, Reals, kernel
from lab_driver.formats._text import Lines

_NEWLINE, _SPACE, _TAB, _QUOTE, _PLUS, _MINUS, _ZERO, _E = b'\n \t"+-0e'
_HASH, _PERCENT, _SLASH, _BACKTICK = b"#%/`"
_LOWER_CASE = 32
_MOST_DIGITS = 19
_MOST_POWER = 250
_MOST_CELLS = 1 << 16


@kernel
def _scan(
    text: Bytes,
    end: int,
    separator: int,
    mark: int,
    width: int,
    numeric: Bytes,
    room: int,
    digits: Bits,
    powers: Integers,
    negative: Bytes,
    lines: Integers,
    cursor: Integers,
) -> int:
    """Read clean lines from the place and line in ``cursor``, and return how many there were.

    A number is its digits times a power of ten. Each numeric column has ``room`` cells.
    """
    rows, line, place, clean = 0, int(cursor[1]), int(cursor[0]), True
    blank = _TAB if separator == _SPACE else _SPACE
    while clean and place < end and rows < room:
        line += 1
        if text[place] != _NEWLINE:
            cell, column = rows, 0
            while clean and column < width:
                while (text[place] == _SPACE) | (text[place] == blank):
                    place += 1
                first = text[place]
                if numeric[column]:
                    place += (first == _MINUS) | (first == _PLUS)
                    value, start, point, significant = uint64(0), place, 0, 0
                    while True:
                        digit = uint64(text[place] - _ZERO)
                        if digit < uint64(10):
                            value = value * uint64(10) + digit
                            significant += 1 if significant or digit else 0
                        elif (text[place] == mark) & (point == 0):
                            point = place + 1
                        else:
                            break
                        place += 1
                    count, power = place - start - (point > 0), point - place if point else 0
                    clean = (count > 0) & (significant <= _MOST_DIGITS) & (count < 40)
                    if text[place] | _LOWER_CASE == _E:
                        sign = -1 if text[place + 1] == _MINUS else 1
                        place += 1 + ((sign < 0) | (text[place + 1] == _PLUS))
                        start, exponent = place, 0
                        while uint64(text[place] - _ZERO) < uint64(10):
                            exponent = 10 * exponent + text[place] - _ZERO
                            place += 1
                        clean &= (place > start) & (place <= start + 3)
                        power += sign * exponent
                    digits[cell], powers[cell], negative[cell] = value, power, first == _MINUS
                    cell += room
                    while (text[place] == _SPACE) & (separator != _SPACE):
                        place += 1
                else:
                    comment = (first == _HASH) | (first == _PERCENT) | (first == _SLASH)
                    clean = (column > 0) | ~(comment | (first == _BACKTICK) | (first > 127))
                    while (text[place] > _SPACE) | ((text[place] == _SPACE) & (blank == _SPACE)):
                        if (text[place] == separator) | (text[place] == _QUOTE):
                            break
                        place += 1
                if (text[place] == separator) | (text[place] == blank):
                    place += 1
                else:
                    clean &= text[place] == _NEWLINE
                column += 1
            while (text[place] == separator) | (text[place] == _SPACE) | (text[place] == blank):
                place += 1
            clean &= text[place] == _NEWLINE
            lines[rows] = line
            rows += clean
        if clean:
            place += 1
            cursor[0], cursor[1] = place, line
    return rows


@kernel
def _to_floats(digits: Bits, powers: Integers, size: int, tens: Reals, values: Reals) -> int:
    """Round each number as ``float`` would, or give NaN where that takes more than 100 bits.

    ``tens`` holds each power of ten as a sum of two floats; the product is Dekker's.
    """
    for cell in range(size):
        head, power = np.float64(digits[cell]), powers[cell]
        value = np.nan
        if power == 0:
            value = head
        elif (head < 2.0**53) & (power < 0) & (power >= -22):
            value = head / tens[2 * (_MOST_POWER - power)]
        elif (power >= -_MOST_POWER) & (power <= _MOST_POWER):
            tail = np.float64(np.int64(digits[cell] - uint64(head)))
            ten, rest = tens[2 * (_MOST_POWER + power)], tens[2 * (_MOST_POWER + power) + 1]
            a, b = 134217729.0 * head, 134217729.0 * ten
            a, b = a - (a - head), b - (b - ten)
            product = head * ten
            error = a * b - product + a * (ten - b) + (head - a) * b + (head - a) * (ten - b)
            error += head * rest + tail * ten
            doubt = product * 2.0**-100
            if product + (error - doubt) == product + (error + doubt):
                value = product + error
        values[cell] = value
    return 0


@cache
def _tens() -> NDArray[np.float64]:
    exact = [Fraction(10) ** power for power in range(-_MOST_POWER, _MOST_POWER + 1)]
    return np.array([(float(each), float(each - Fraction(float(each)))) for each in exact])


@dataclass(frozen=True, eq=False)
class Stretch:
    """Clean lines. The arrays have a row for each numeric column, and last until the next scan."""

    text: bytes
    lines: NDArray[np.int64]
    digits: NDArray[np.uint64]
    powers: NDArray[np.int64]
    negative: NDArray[np.uint8]

    def last(self) -> Stretch:
        """Return the text and the number of the last line alone."""
        return replace(
            self, text=self.text.rstrip(b"\n").rpartition(b"\n")[2], lines=self.lines[-1:]
        )

    def floats(self) -> NDArray[np.float64]:
        """Return the numbers. The rare one that needs the careful reader is NaN."""
        values = np.empty(self.digits.shape)
        for digits, powers, own in zip(self.digits, self.powers, values, strict=True):
            _to_floats(digits, powers, len(own), _tens(), own)
        return np.negative(values, out=values, where=self.negative.view(bool))


class Scanner:
    """Takes clean stretches from a file's lines.

    Parameters
    ----------
    mark : str
        The decimal mark. If it is empty, only whole numbers are clean.
    """

    def __init__(self, separator: str, mark: str, width: int, numeric: list[int]) -> None:
        self._layout = ord(separator), ord(mark) if mark else -1, width
        self._numeric = np.isin(np.arange(width), numeric).astype(np.uint8)
        self._room = _MOST_CELLS // len(numeric)
        shape = len(numeric), self._room
        self._cells = np.empty(shape, np.uint64), np.empty(shape, np.int64), np.empty(shape, "u1")
        self._lines = np.empty(self._room, np.int64)

    def take(self, lines: Lines) -> Stretch | None:
        """Return the clean lines that come next, if there are any."""
        if not lines.fill():
            return None
        text, start, cursor = lines.block, lines.place, np.array([lines.place, lines.number])
        digits, powers, negative = self._cells
        rows = _scan(
            np.frombuffer(text, np.uint8), text.rfind(b"\n") + 1, *self._layout, self._numeric,
            self._room, digits, powers, negative, self._lines, cursor,
        )  # fmt: skip
        if not rows:
            return None
        lines.place, lines.number = cursor.tolist()
        return Stretch(
            text[start : lines.place], self._lines[:rows].copy(),
            digits[:, :rows], powers[:, :rows], negative[:, :rows],
        )  # fmt: skip
