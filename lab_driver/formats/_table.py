"""A whole table in memory, column by column."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterator
from itertools import chain, islice

import numpy as np
from numpy.typing import NDArray

from lab_driver.errors import InputError
from lab_driver.formats._numbers import looks_numeric, plain_number, proven_mark
from lab_driver.formats._options import DEFAULTS, DecimalMark, ReadOptions
from lab_driver.formats._rows import Rows
from lab_driver.formats._text import MEGABYTE, PathLike

_BARE_INTEGER = re.compile(r"^ *-?[1-9]\d* *$", re.MULTILINE)
_LONG_INTEGER = re.compile(r"^ *-?\d{4}", re.MULTILINE)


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
        rewrite: Callable[[str], str] | None = None,
    ) -> None:
        super().__init__(path, options, max_bytes=max_bytes, rewrite=rewrite)
        # Cells are kept joined in blocks: as separate strings they take ten times the memory.
        self._blocks: list[list[str]] = [[] for _ in range(self.width)]
        lines = []
        rows = iter(self)
        while batch := list(islice(rows, 500)):
            numbers, cells = zip(*batch, strict=True)
            lines.append(np.array(numbers))
            for blocks, column in zip(self._blocks, zip(*cells, strict=True), strict=True):
                blocks.append("\n".join(column))
        self.lines: NDArray[np.int64] = np.concatenate(lines)

    def cells(self, column: int) -> Iterator[str]:
        """Yield a column's text."""
        return chain.from_iterable(block.split("\n") for block in self._blocks[column])

    def is_empty(self, column: int) -> bool:
        """Return whether a column has no values at all."""
        return not any(block.strip() for block in self._blocks[column])

    def take_mark_as_decimal(self, column: int) -> None:
        """Settle the decimal mark by a column that is known to have no thousands marks."""
        text = self._blocks[column][0]
        if self.decimal is None and ("," in text) != ("." in text):
            self.decimal = "comma" if "," in text else "point"

    def numbers(
        self, column: int, *, gaps: bool = False, counts: bool = False
    ) -> NDArray[np.float64]:
        """Return a column as finite numbers, or refuse the first cell that is not one.

        With ``gaps``, an empty cell or NaN is allowed, and gives NaN. With ``counts``, a negative
        number is refused, and so is 12.345 where it may mean 12345.
        """
        decimal = self._decimal_mark(column, counts)
        values = self._read_at_once(column, decimal)
        if values is None:
            values = np.fromiter(self._read_each(column, decimal, gaps), float, len(self.lines))
        if counts:
            self.refuse(values < 0, column, "but cannot be negative")
        return values

    def refuse(self, wrong: NDArray[np.bool_], column: int, cause: str) -> None:
        """Refuse the first row that is ``wrong``, quoting its cell."""
        if wrong.any():
            row = int(wrong.argmax())
            cell = next(islice(self.cells(column), row, None)).strip()[:40]
            raise self.error(self.lines[row], f"{self.label(column)} is {cell}, {cause}")

    def _decimal_mark(self, column: int, counts: bool) -> DecimalMark:
        text = "\n".join(self._blocks[column])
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

    def _read_at_once(self, column: int, decimal: DecimalMark) -> NDArray[np.float64] | None:
        parts = []
        for block in self._blocks[column]:
            if "_" in block or not block.isascii() or (decimal == "comma" and "." in block):
                return None
            try:
                plain = block.replace(",", ".") if decimal == "comma" else block
                parts.append(np.array(plain.split("\n"), dtype=float))
            except ValueError:
                return None
        values = np.concatenate(parts)
        return values if np.isfinite(values).all() else None

    def _read_each(self, column: int, decimal: DecimalMark, gaps: bool) -> Iterator[float]:
        for line, cell in zip(self.lines, self.cells(column), strict=True):
            if gaps and cell.strip().lower() in ("", "nan"):
                yield math.nan
            elif math.isfinite(value := float(plain_number(cell, decimal) or "nan")):
                yield value
            else:
                raise self.not_a_number(cell, line, column)


def too_few_rows(table: Table, needed: int, what: str) -> InputError:
    """Return the error for a table that is too short."""
    return InputError(f"{table.path}: {what} needs at least {needed} rows of data")
