"""The one table reader: finds the separator, the header and the data in text or xlsx."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from decimal import Decimal
from itertools import chain, dropwhile, islice, takewhile
from pathlib import Path
from typing import Any

from lab_driver.errors import InputError
from lab_driver.formats._clean import Scanner, Stretch
from lab_driver.formats._layout import (
    Row,
    column_key,
    find_header,
    find_numeric_columns,
    find_separator,
    first_block,
    is_comment,
    is_worded,
    split_line,
    split_lines,
    starts_data,
    take_sample,
    trimmed,
)
from lab_driver.formats._numbers import looks_numeric, plain_number, proven_mark
from lab_driver.formats._options import DEFAULTS, DecimalMark, ReadOptions
from lab_driver.formats._text import (
    OLD_EXCEL_START,
    XLSX_START,
    Lines,
    PathLike,
    first_bytes,
    shown,
    warn,
)
from lab_driver.formats._workbook import workbook_rows

MAX_COLUMNS = 4096
# A smaller file is read before the compiled loop would have been loaded.
_SCANNED_FROM_BYTES = 200_000
_LONGEST_WAIT_LINES = 1024


@dataclass
class Gap:
    """What interrupts a table's numbers: comments, or a remark that is not marked as one."""

    remark: Row | None = None
    holds_numbers: bool = False


class Rows:
    """The data rows of a table as ``(line number, cells)``, streamed once.

    Cells are text, and every row has at least `width` of them. Titles, comments, empty rows and
    whatever follows the table are left out.

    Parameters
    ----------
    rewrite : callable, optional
        Applied to each line of a text file before it is split.
    curves : bool
        The file may hold several curves. Words between rows are then left for the caller to judge.
    last_line : int, optional

    Attributes
    ----------
    names : list of str
        The header, with any row of units joined to it; empty if there is none.
    preamble : list of str
        The lines above the data.
    numeric_columns : list of int
        The columns that hold numbers near the top of the table.
    gaps : dict
        With ``curves``, what stands above a row, by that row's line.
    unread_from : int or None
        Once all rows are taken, the line from which more numbers follow the table.
    """

    def __init__(
        self,
        path: PathLike,
        options: ReadOptions = DEFAULTS,
        *,
        max_bytes: int | None = None,
        rewrite: Callable[[str], str] | None = None,
        curves: bool = False,
        last_line: int | None = None,
    ) -> None:
        self.path, self.options, self._curves = path, options, curves
        self.separator = ""
        self.gaps: dict[int, Gap] = {}
        self.unread_from: int | None = None
        self._lines: Lines | None = None
        self._last_line = last_line
        self._source = self._open(max_bytes, rewrite)
        sample = take_sample(self._source, lambda row: sum(map(len, row[1])) + len(row[1]))
        if not sample:
            raise InputError(
                f"{path}: the file is empty" + " from there on" * bool(options.from_line)
            )
        if max(len(trimmed(cells)) for _, cells in sample) > MAX_COLUMNS:
            raise InputError(f"{path}: over the limit of {MAX_COLUMNS} columns")
        start = self._lay_out(first_block(sample) if curves else sample)
        self.first_line, self._sample = sample[start][0], sample[start:]

    def _lay_out(self, sample: list[Row]) -> int:
        """Find the columns, their names and the decimal mark. Return where the data begin."""
        columns = find_numeric_columns(sample)
        starts = (n for n, row in enumerate(sample) if starts_data(row[1], columns, self.separator))
        if (start := next(starts, None)) is None:
            raise InputError(f"{self.path}: holds no rows of numbers")
        above = [cells for _, cells in sample[:start]]
        data = [cells for _, cells in sample[start:] if not is_comment(cells) and trimmed(cells)]
        if self._curves:
            # One of two curves side by side may be much the shorter.
            columns = sorted({*columns, *find_numeric_columns(sample[start : start + 5])})
        widths = Counter(len(trimmed(cells)) for cells in data if any(map(looks_numeric, cells)))
        width = max(widths.most_common(1)[0][0], columns[-1] + 1)
        self.numeric_columns = columns
        self.preamble = [(self.separator or " ").join(cells) for cells in above]
        self.names = find_header(above, columns, self.separator)
        if self._curves and self.separator == " " and len(self.names) > max(widths):
            self.names = []  # With a word too many, no name can be given to its column.
        self.width = max(len(self.names), width)
        top, stated = "\n".join(chain.from_iterable(data)), self.options.decimal
        if self.names and self.separator == "," and "." not in top and stated != "point":
            self.width = len(self.names)  # Numbers beyond it would be halves of 12,5.
            self.numeric_columns = [n for n in columns if n < self.width] or [0]
        self.names += [""] * (self.width - len(self.names) if self.names else 0)
        self.decimal: DecimalMark | None = stated or proven_mark(top)
        return start

    @property
    def top(self) -> list[list[str]]:
        """The first rows that are whole."""
        rows = (cells for _, cells in self._sample[:300] if not is_comment(cells))
        whole = (cells for cells in rows if len(cells) > self.numeric_columns[-1])
        return [cells for cells in whole if looks_numeric(cells[self.numeric_columns[0]])]

    def __iter__(self) -> Iterator[Row]:
        for piece in self.pieces():
            yield from self.rows_of(piece) if isinstance(piece, Stretch) else [piece]

    def pieces(self) -> Iterator[Row | Stretch]:
        """Yield the rows, and in a large file whole stretches of clean ones."""
        width, first = self.width, self.numeric_columns[0]
        self._gap: Gap | None = None
        last = self.first_line
        for row in chain(self._sample, self._rest()):
            if isinstance(row, Stretch):
                last = int(row.lines[-1])
                yield row
                continue
            line, cells = row
            plain = len(cells) == width and cells[first][:1].isdigit() and cells[0][:1] not in "#%/"
            if self._gap or not plain:
                if self._passes_over(row, apart=line > last + 1):
                    if self.unread_from:
                        break
                    continue
                self._fit_width(row)
            last = line
            yield row
        if self.unread_from or (self._gap and self._gap.holds_numbers):
            self.unread_from = last + 1
            if not self._curves:
                warn(f"{self.path}: the table ends at line {last}; what follows was not read")

    def _passes_over(self, row: Row, apart: bool) -> bool:
        """Return whether a row is no part of the table. Set `unread_from` if another one begins."""
        (line, cells), gap, columns = row, self._gap, self.numeric_columns
        if not trimmed(cells):
            return True
        if is_comment(cells):
            self._gap = gap or Gap()
            return True
        numbers = any(map(looks_numeric, cells))
        if not numbers and list(map(column_key, trimmed(cells))) == trimmed(self.keys):
            return True
        if not numbers or (line > self.first_line and is_worded(cells, columns)):
            self._gap = gap = gap or Gap()
            gap.remark, gap.holds_numbers = gap.remark or row, gap.holds_numbers or numbers
            titles = not numbers and len(trimmed(cells)) == self.width > 1 and bool(self.names)
            if apart and titles and not set(map(column_key, cells)) >= set(self.keys):
                self.unread_from = line
            return True
        if gap is None:
            return False
        whole = all(n < len(cells) and looks_numeric(cells[n]) for n in columns)
        fits = whole and not any(map(looks_numeric, cells[self.width :]))
        if not fits and self._curves and (gap.remark or len(cells) != self.width):
            self.unread_from = line
            return True
        if not fits and gap.remark:
            gap.holds_numbers = True
            return True
        if self._curves:
            self.gaps[line] = gap
        elif gap.remark:
            text = shown(self.separator.join(gap.remark[1]))
            raise self.error(gap.remark[0], f"{text} stands among the rows of numbers")
        self._gap = None
        return False

    def scanner(self) -> Scanner | None:
        """Return the reader of clean stretches, if this file can have one and is worth it."""
        if self._lines is None or Path(self.path).stat().st_size < _SCANNED_FROM_BYTES:
            return None
        if self.decimal == "comma" and self.separator == ",":
            return None
        point = self.decimal == "point" or self.separator == ","
        mark = "." if point else "," * (self.decimal == "comma")
        return Scanner(self.separator, mark, self.width, self.numeric_columns)

    def _rest(self) -> Iterator[Row | Stretch]:
        scanner, lines, wait = self.scanner(), self._lines, 1
        while scanner and lines:
            stretch = None if self._gap else scanner.take(lines)
            if stretch and self._last_line and stretch.lines[-1] > self._last_line:
                yield from (row for row in self.rows_of(stretch) if row[0] <= self._last_line)
                return
            if stretch:
                yield stretch
                if len(stretch.lines) >= 16:
                    wait = 1
                    continue
            # Where few lines are clean, looking for them would cost more than it saves.
            before = lines.number
            yield from islice(self._source, wait)
            if lines.number == before or lines.number > (self._last_line or lines.number):
                return
            wait = min(2 * wait, _LONGEST_WAIT_LINES)
        yield from self._source

    def rows_of(self, stretch: Stretch) -> Iterator[Row]:
        """Yield the rows of a clean stretch."""
        texts = filter(None, stretch.text.decode().split("\n"))
        for line, text in zip(stretch.lines.tolist(), texts, strict=True):
            yield line, [*split_line(text, self.separator), *[""] * self.width][: self.width]

    @property
    def keys(self) -> list[str]:
        """The names as `column_key` gives them."""
        return [column_key(name) for name in self.names]

    def find(self, *names: str) -> int | None:
        """Return the column that has the first of these names, or None."""
        keys = [key.replace("_", "") for key in self.keys]
        for name in names:
            wanted = column_key(name).replace("_", "")
            if keys.count(wanted) > 1:
                raise InputError(f"{self.path}: two columns are named {name}")
            if wanted in keys:
                return keys.index(wanted)
        return None

    def require(self, *names: str) -> int:
        """Return what `find` does, but refuse a table without the column."""
        column = self.find(*names)
        if column is None:
            raise InputError(f"{self.path}: no column {names[0]}; {self.describe_columns()}")
        return column

    def choose(self, column: str | int, option: str) -> int:
        """Return the column that a user gave by name, or by its number counted from 1."""
        found = self.find(column) if isinstance(column, str) and column_key(column) else None
        if found is None and re.fullmatch("[0-9]{1,9}", str(column)):
            found = int(column) - 1
        if found is None or not 0 <= found < self.width:
            raise InputError(
                f"{self.path}: {option} {column} is no column; {self.describe_columns()}"
            )
        return found

    def describe_columns(self) -> str:
        """Return the columns in words, for a message."""
        if not self.names:
            return f"it has {self.width} columns and no header"
        return "its columns are " + ", ".join(
            shown(name) + " (no numbers)" * (column not in self.numeric_columns)
            for column, name in enumerate(self.names[:20])
        )

    def label(self, column: int) -> str:
        """Return a column's name for a message."""
        name = self.names[column] if self.names else ""
        return shown(name)[1:-1] or f"column {column + 1}"

    def error(self, line: int, cause: str) -> InputError:
        """Return an error that names the file and the line."""
        return InputError(f"{self.path}, line {line}: {cause}")

    def not_a_number(self, cell: str, line: int, column: int) -> InputError:
        """Return the error for a cell that should have held a number."""
        if not cell.strip():
            return self.error(line, f"{self.label(column)} is missing")
        cause = f"{self.label(column)} is {shown(cell.strip())}, not a finite number"
        if looks_numeric(cell) and cell.strip()[-1].isdigit() and "e" not in cell.lower():
            cause += " with this file's decimal mark (see --decimal)"
        elif re.fullmatch(r"\([\d.,]+\)|[\d.,]+-", cell.strip()):
            cause += "; write a negative number with a minus sign before it"
        return self.error(line, cause)

    def in_doubt(self, cell: str, line: int, column: int) -> InputError:
        """Return the error for a number such as 1,234 in a file that shows no decimal mark."""
        return self.error(
            line,
            f"the mark in {self.label(column)} {shown(cell.strip())} could set off decimals or "
            "thousands; name the decimal mark with --decimal point or --decimal comma",
        )

    def exact(self, cell: str, line: int, column: int) -> Decimal:
        """Return a cell's number without passing it through a float."""
        decimal = self.decimal or proven_mark(cell) or ("point" if self.separator == "," else None)
        if decimal is None and "," in cell and looks_numeric(cell):
            raise self.in_doubt(cell, line, column)
        text = plain_number(cell, decimal or "point")
        if text is None or len(text) > 60 or len(text.lower().partition("e")[2]) > 4:
            raise self.not_a_number(cell, line, column)
        return Decimal(text)

    def _open(self, max_bytes: int | None, rewrite: Callable[[str], str] | None) -> Iterator[Row]:
        start = first_bytes(self.path, max_bytes)
        if start.startswith(XLSX_START):
            return self._chosen(workbook_rows(self.path, self.options))
        if start.startswith(OLD_EXCEL_START):
            raise InputError(f"{self.path}: an old or locked Excel file; save it as xlsx or CSV")

        def numbered(lines: Lines) -> Iterator[tuple[int, str]]:
            chosen = self._chosen(lines)
            return ((number, rewrite(line)) for number, line in chosen) if rewrite else chosen

        top = take_sample(
            (line for _, line in numbered(Lines(self.path, self.options.encoding))), len
        )
        self.separator = find_separator(top)
        lines = Lines(self.path, self.options.encoding)
        self._lines = None if rewrite else lines
        return split_lines(self.path, numbered(lines), self.separator)

    def _chosen(self, numbered: Iterator[tuple[int, Any]]) -> Iterator[tuple[int, Any]]:
        first, last = self.options.from_line, self._last_line
        if first:
            numbered = dropwhile(lambda each: each[0] < first, numbered)
        return takewhile(lambda each: each[0] <= last, numbered) if last else numbered

    def _fit_width(self, row: Row) -> None:
        line, cells = row
        if any(map(looks_numeric, cells[self.width :])):
            cause = f"has {len(trimmed(cells))} values, but the table has {self.width} columns"
            if self.separator == ",":
                cause += "; if its numbers hold commas, save it with semicolons between columns"
            raise self.error(line, cause)
        cells[self.width :] = []
        cells += [""] * (self.width - len(cells))
