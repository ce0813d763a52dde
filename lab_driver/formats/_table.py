"""A whole table in memory, column by column."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import chain, groupby, islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lab_driver._types import Floats
from lab_driver.errors import InputError
from lab_driver.formats._clean import Stretch
from lab_driver.formats._layout import Row
from lab_driver.formats._numbers import looks_numeric, plain_number, proven_mark
from lab_driver.formats._options import DEFAULTS, DecimalMark, ReadOptions
from lab_driver.formats._rows import Rows
from lab_driver.formats._text import MEGABYTE, PathLike

_BARE_INTEGER = re.compile(r"^ *-?[1-9]\d* *$", re.MULTILINE)
_LONG_INTEGER = re.compile(r"^ *-?\d{4}", re.MULTILINE)
_MOST_NAMED = 12


@dataclass(eq=False)
class _Part:
    """Some rows. Each column's cells are joined, since separate strings take ten times the memory.

    A clean stretch has its numbers already, and is split into cells only if they are asked for.
    """

    lines: NDArray[np.int64]
    columns: list[str]
    stretch: Stretch | None = None
    values: Floats | None = None


class Table(Rows):
    """A table whose columns are turned into numbers on request.

    Attributes
    ----------
    lines : ndarray
        The line of the file that each row came from.
    """

    def __init__(
        self,
        path: PathLike,
        options: ReadOptions = DEFAULTS,
        *,
        max_bytes: int = 50 * MEGABYTE,
        curves: bool = False,
        last_line: int | None = None,
    ) -> None:
        super().__init__(path, options, max_bytes=max_bytes, curves=curves, last_line=last_line)
        self._parts: list[_Part] = []
        self._used: dict[int, str] = {}
        self._rough: dict[int, Floats] = {}
        self._scanned_mark = self.decimal or ("point" if self.separator == "," else None)
        for clean, pieces in groupby(self.pieces(), lambda piece: isinstance(piece, Stretch)):
            while batch := list[Any](islice(pieces, 1 if clean else 500)):
                if clean:
                    self._parts.append(_Part(batch[0].lines, [], batch[0], batch[0].floats()))
                else:
                    self._parts.append(_Part(np.array([row[0] for row in batch]), _joined(batch)))
        if not self._parts:
            raise InputError(f"{path}: holds no rows of numbers")
        self.lines: NDArray[np.int64] = np.concatenate([part.lines for part in self._parts])

    def _text(self, part: _Part, column: int) -> str:
        if part.stretch and not part.columns:
            part.columns = _joined(list(self.rows_of(part.stretch)))
        return part.columns[column]

    def _scanned(self, part: _Part, column: int) -> Floats | None:
        if part.values is None or column not in self.numeric_columns:
            return None
        values = part.values[self.numeric_columns.index(column)]
        return values if np.isfinite(values).all() else None

    def cells(self, column: int) -> Iterator[str]:
        """Yield a column's text."""
        return chain.from_iterable(self._text(part, column).split("\n") for part in self._parts)

    def is_empty(self, column: int) -> bool:
        """Return whether a column has no values at all."""
        return not any(self._text(part, column).strip() for part in self._parts)

    def filled(self, column: int) -> NDArray[np.bool_]:
        """Return which of a column's cells are not empty."""
        return np.concatenate([
            [bool(cell.strip()) for cell in self._text(part, column).split("\n")]
            if self._scanned(part, column) is None else np.ones(len(part.lines), bool)
            for part in self._parts
        ])  # fmt: skip

    def roughly(self, column: int, rows: int | None = None) -> Floats:
        """Return a column to judge it by, with NaN for whatever is no number."""
        if column not in self._rough:
            first = self._text(self._parts[0], column)
            decimal = self.decimal or ("comma" if "," in first and "." not in first else "point")
            self._rough[column] = self._read(column, decimal, lambda cell, line: math.nan)
        return self._rough[column][:rows]

    def used_as(self, column: int, meaning: str) -> None:
        """Note what a column was taken for, with its unit."""
        self._used[column] = meaning

    def reading(self) -> str:
        """Return which columns have been read, and as what."""
        named = [
            f"{self.label(n)} as {use}" if use else self.label(n) for n, use in self._used.items()
        ]
        text = ", ".join(named[:_MOST_NAMED]) + " and more" * (len(named) > _MOST_NAMED)
        return f"{text} (lines {self.lines[0]} to {self.lines[-1]})"

    def take_mark_as_decimal(self, column: int) -> None:
        """Settle the decimal mark by a column that is known to have no thousands marks."""
        text = self._text(self._parts[0], column)
        if self.decimal is None and ("," in text) != ("." in text):
            self.decimal = "comma" if "," in text else "point"

    def numbers(
        self, column: int, *, gaps: bool = False, counts: bool = False
    ) -> NDArray[np.float64]:
        """Return a column as finite numbers, or refuse the first cell that is not one.

        With ``gaps``, an empty cell or NaN is allowed, and gives NaN. With ``counts``, a negative
        number is refused, and so is 12.345 where it may mean 12345.
        """

        def spoilt(cell: str, line: int) -> float:
            if gaps and cell.strip().lower() in ("", "nan"):
                return math.nan
            raise self.not_a_number(cell, line, column)

        values = self._read(column, self._decimal_mark(column, counts), spoilt)
        self._used.setdefault(column, "")
        if counts:
            self.refuse(values < 0, column, "but cannot be negative")
        return values

    def refuse(self, wrong: NDArray[np.bool_], column: int, cause: str) -> None:
        """Refuse the first row that is ``wrong``, quoting its cell."""
        if wrong.any():
            row = int(wrong.argmax())
            line = self.lines[row]
            part = next(part for part in self._parts if part.lines[-1] >= line)
            cell = self._text(part, column).split("\n")[part.lines.searchsorted(line)]
            raise self.error(line, f"{self.label(column)} is {cell.strip()[:40]}, {cause}")

    def _decimal_mark(self, column: int, counts: bool) -> DecimalMark:
        if column in self.numeric_columns and any(part.stretch for part in self._parts):
            # Scanned cells can only bear out the mark that they were scanned with.
            text = "\n".join(part.columns[column] for part in self._parts if not part.stretch)
            known = self.options.decimal or proven_mark(text) or self.decimal
            if known and self._scanned_mark in (known, None):
                return known
            if not known and "," not in text and ("." not in text or self.separator == ","):
                return "point"
        text = "\n".join(self._text(part, column) for part in self._parts)
        if known := self.options.decimal or proven_mark(text) or self.decimal:
            return known
        mark = "," if "," in text else "."
        if mark not in text or _LONG_INTEGER.search(text):
            return "comma" if mark == "," else "point"
        ragged = self.separator == ";" and _BARE_INTEGER.search(text)
        if mark == "," or (self.separator != "," and (counts or ragged)):
            for line, cell in zip(self.lines, self.cells(column), strict=True):
                if mark in cell and looks_numeric(cell):
                    raise self.in_doubt(cell, line, column)
        return "point"

    def _read(
        self, column: int, decimal: DecimalMark, spoilt: Callable[[str, int], float]
    ) -> Floats:
        found = []
        for part in self._parts:
            values = self._scanned(part, column) if self._scanned_mark in (decimal, None) else None
            if values is None:
                values = _at_once(self._text(part, column), decimal)
            if values is None:
                cells = self._text(part, column).split("\n")
                values = np.array([float(plain_number(cell, decimal) or "nan") for cell in cells])
                for row in np.flatnonzero(~np.isfinite(values)).tolist():
                    values[row] = spoilt(cells[row], part.lines[row])
            found.append(values)
        return np.concatenate(found)


def _joined(rows: list[Row]) -> list[str]:
    return ["\n".join(column) for column in zip(*(cells for _, cells in rows), strict=True)]


def _at_once(text: str, decimal: DecimalMark) -> Floats | None:
    if "_" in text or not text.isascii() or (decimal == "comma" and "." in text):
        return None
    try:
        values = np.array(
            (text.replace(",", ".") if decimal == "comma" else text).split("\n"), float
        )
    except ValueError:
        return None
    return values if np.isfinite(values).all() else None


def too_few_rows(table: Table, needed: int, what: str) -> InputError:
    """Return the error for a table that is too short."""
    return InputError(f"{table.path}: {what} needs at least {needed} rows of data")
