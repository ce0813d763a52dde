"""The one table reader: finds the separator, the header and the data in text or xlsx."""

from __future__ import annotations

import csv
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from decimal import Decimal
from itertools import chain, islice

from lab_driver.errors import InputError
from lab_driver.formats._numbers import looks_numeric, plain_number, proven_mark
from lab_driver.formats._options import DEFAULTS, DecimalMark, ReadOptions
from lab_driver.formats._text import PathLike, first_bytes, iter_lines, shown
from lab_driver.formats._workbook import workbook_rows

Row = tuple[int, list[str]]

MAX_COLUMNS = 4096
_SAMPLE_LINES = 1000
_SAMPLE_CHARACTERS = 200_000
_COMMENT = re.compile(r'\s*"?(?:#(?!N/A|NV\b|[A-Z/0]+[!?]|##+"?(?:[,;\t]|$))|%|//|```)')
_SPOILT_NUMBER = re.compile(r"|-+|n/?a|nan|[-+]?inf\w*|null|none|#.*|.*(?<![\w.])\d.*", re.I)
_UNIT = re.compile(
    r"|-|[\[(].*[\])]|[fpnuµμm]?[smw]|[kmgt]?hz|ev|dbm?|%|counts?|cps|1/s|"
    r"a\.? ?u\.?|rad/s|1/cm|cm-1",
    re.I,
)
_BLANKS = re.compile(r"[ \t]+")


def column_key(name: str) -> str:
    """Return a header without its case, accents, spaces and brackets: ``delay_fs``."""
    letters = unicodedata.normalize("NFKD", name).casefold().replace("μ", "u")
    bare = "".join(letter for letter in letters if not unicodedata.combining(letter))
    return "_".join(re.findall(r"[^\W_]+", bare))


class Rows:
    """The data rows of a table as ``(line number, cells)``, streamed once.

    Cells are text, and every row has at least `width` of them. Titles, comments, empty rows and a
    closing remark are left out.

    Parameters
    ----------
    rewrite : callable, optional
        Applied to each line of a text file before it is split.

    Attributes
    ----------
    names : list of str
        The header, with any row of units joined to it; empty if there is none.
    preamble : list of str
        The lines above the data.
    numeric_columns : list of int
        The columns that hold numbers near the top of the table.
    """

    def __init__(
        self,
        path: PathLike,
        options: ReadOptions = DEFAULTS,
        *,
        max_bytes: int | None = None,
        rewrite: Callable[[str], str] | None = None,
    ) -> None:
        self.path, self.options = path, options
        self.separator = ""
        source = self._open(max_bytes, rewrite)
        sample = _take(source, lambda row: sum(map(len, row[1])) + len(row[1]))
        if not sample:
            raise InputError(f"{path}: the file is empty")
        if max(len(_trimmed(cells)) for _, cells in sample) > MAX_COLUMNS:
            raise InputError(f"{path}: over the limit of {MAX_COLUMNS} columns")
        self.numeric_columns = _numeric_columns(sample)
        start = next((n for n, row in enumerate(sample) if self._starts_data(row[1])), None)
        if start is None:
            raise InputError(f"{path}: holds no rows of numbers")
        above = [cells for _, cells in sample[:start]]
        self.preamble = [(self.separator or " ").join(cells) for cells in above]
        self.names = self._header(above)
        data = [cells for _, cells in sample[start:] if not _is_comment(cells)]
        widths = Counter(len(_trimmed(cells)) for cells in data if any(map(looks_numeric, cells)))
        self.width = max(len(self.names), widths.most_common(1)[0][0])
        top = "\n".join(chain.from_iterable(data))
        if self.names and self.separator == "," and "." not in top and options.decimal != "point":
            self.width = len(self.names)  # Numbers beyond it would be halves of 12,5.
        self.names += [""] * (self.width - len(self.names) if self.names else 0)
        self.decimal: DecimalMark | None = options.decimal or proven_mark(top)
        self._rows = chain(sample[start:], source)

    def __iter__(self) -> Iterator[Row]:
        width, first = self.width, self.numeric_columns[0]
        remark: Row | None = None
        for row in self._rows:
            cells = row[1]
            if len(cells) != width or not (
                cells[first][:1].isdigit() and cells[0][:1] not in "#%/"
            ):
                if _is_comment(cells) or not _trimmed(cells):
                    continue
                if not any(map(looks_numeric, cells)):
                    if list(map(column_key, _trimmed(cells))) != _trimmed(self.keys):
                        remark = remark or row
                    continue
                self._fit_width(row)
            if remark:
                text = shown(self.separator.join(remark[1]))
                raise self.error(remark[0], f"{text} stands among the rows of numbers")
            yield row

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
        if start.startswith(b"PK\x03\x04"):
            return workbook_rows(self.path, self.options)
        if start.startswith(b"\xd0\xcf\x11\xe0"):
            raise InputError(f"{self.path}: an old or locked Excel file; save it as xlsx or CSV")
        lines = iter_lines(self.path, encoding=self.options.encoding)
        if rewrite:
            lines = map(rewrite, lines)
        top = _take(lines, len)
        self.separator = _separator(top)
        return self._split_lines(enumerate(chain(top, lines), 1))

    def _split_lines(self, lines: Iterator[tuple[int, str]]) -> Iterator[Row]:
        separator = self.separator
        opens_quote = re.compile(f'{separator} *"(?:[^"]|"")*+$')
        for number, line in lines:
            if '"' not in line and separator != " ":
                if line:
                    yield number, line.split(separator)
                continue
            # A spreadsheet's cell may hold line breaks.
            if line.count('"') % 2 and opens_quote.search(line) and not _COMMENT.match(line):
                for _, more in islice(lines, 20):
                    line += " " + more
                    if more.count('"') % 2:
                        break
                else:
                    raise self.error(number, "a quotation mark is never closed")
            if line:
                yield number, _split(line, separator)

    def _starts_data(self, cells: list[str]) -> bool:
        columns = self.numeric_columns
        if not columns or _is_comment(cells):
            return False
        present = [cells[column].strip() for column in columns if column < len(cells)]
        numbers = sum(map(looks_numeric, present))
        if not numbers or (numbers == 1 and len(present) < len(columns)):
            return False
        if self.separator == " " and numbers < len(columns) and len(cells) > columns[-1] + 2:
            return False  # A sentence that holds a number.
        # A first row with one bad cell is still data, to be refused and not skipped.
        return looks_numeric(present[0]) or bool(_SPOILT_NUMBER.fullmatch(present[0][:80]))

    def _header(self, above: list[list[str]]) -> list[str]:
        worded = [cells for cells in above if re.search(r"[^\W_]|%", "".join(cells))]
        for rows in ([cells for cells in worded if not _is_comment(cells)], worded):
            named: list[list[str]] = [[], *(self._as_names(cells) for cells in rows[-2:])]
            *earlier, last = named
            if last and all(map(_UNIT.fullmatch, last)) and self._is_header(earlier[-1]):
                units = chain(last, [""] * len(earlier[-1]))
                return list(map(_with_unit, earlier[-1], units))
            if self._is_header(last):
                return last
        return []

    def _as_names(self, cells: list[str]) -> list[str]:
        if _is_comment(cells):
            cells = [cells[0].lstrip(" #%/"), *cells[1:]]
        if self.separator != " ":
            return _trimmed([cell.strip() for cell in cells])
        bracketed = re.findall(r"[\[(].*?[\])]", line := " ".join(cells)[:20_000].strip())
        if " ".join(bracketed) == line:
            return bracketed
        words = [cell for cell in cells if cell]
        if len(words) == self.numeric_columns[-1] + 1 and not any(w[0] in "([" for w in words):
            return words
        return re.findall(r"\S+(?: [\[(][^\])]*[\])])?", line)

    def _is_header(self, names: list[str]) -> bool:
        needed = self.numeric_columns[-1] + 1
        if self.separator == " ":
            return needed <= len(names) <= needed + 1 and not any(map(looks_numeric, names))
        return sum(map(bool, names)) >= min(2, len(self.numeric_columns))

    def _fit_width(self, row: Row) -> None:
        line, cells = row
        if any(map(looks_numeric, cells[self.width :])):
            cause = f"has {len(_trimmed(cells))} values, but the table has {self.width} columns"
            if self.separator == ",":
                cause += "; if its numbers hold commas, save it with semicolons between columns"
            raise self.error(line, cause)
        cells[self.width :] = []
        cells += [""] * (self.width - len(cells))


def _take(items: Iterator, size: Callable) -> list:
    """Return the first items: enough to get past a long preamble, but not a whole large file."""
    taken, total = [], 0
    for item in islice(items, _SAMPLE_LINES):
        taken.append(item)
        total += size(item)
        if total > _SAMPLE_CHARACTERS and len(taken) > 4:
            break
    return taken


def _split(line: str, separator: str) -> list[str]:
    if separator == " ":
        line = _BLANKS.sub(" ", line.strip())
    if '"' in line:
        try:
            return next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        except csv.Error:
            pass
    return line.split(separator)


def _separator(lines: list[str]) -> str:
    lines = [line[:2000] for line in lines if line.strip() and not _COMMENT.match(line)][-100:]
    rows, purity = {}, {}
    for separator in "\t;|, ":
        split = [[cell for cell in _split(line, separator) if cell.strip()] for line in lines]
        counts = [(sum(map(looks_numeric, cells)), len(cells)) for cells in split]
        rows[separator] = sum(numbers > 1 for numbers, _ in counts)
        purity[separator] = sum(numbers / cells for numbers, cells in counts if numbers > 1)
    if not any(rows.values()):
        return max("\t;,", key=lambda separator: sum(separator in line for line in lines))
    # These are never part of a number, whereas commas and spaces may be.
    for separator in "\t;|":
        if rows[separator] > max(rows.values()) / 2:
            return separator
    return max(", ", key=purity.__getitem__)


def _numeric_columns(sample: Iterable[Row]) -> list[int]:
    data = [cells for _, cells in sample if not _is_comment(cells)]
    rows = [[n for n, cell in enumerate(cells) if looks_numeric(cell)] for cells in data]
    rows = [row for row in rows if len(row) > 1] or [row for row in rows if row]
    counts = Counter(chain.from_iterable(rows))
    common = max(counts.values(), default=0)
    return sorted(column for column, count in counts.items() if 2 * count >= common)


def _is_comment(cells: list[str]) -> bool:
    return bool(cells) and _COMMENT.match(cells[0]) is not None


def _trimmed(cells: list[str]) -> list[str]:
    end = len(cells)
    while end and not cells[end - 1].strip():
        end -= 1
    return cells[:end]


def _with_unit(name: str, unit: str) -> str:
    unit = unit.strip("[]() ")
    if unit in ("", "-") or f"_{column_key(name)}".endswith(f"_{column_key(unit)}"):
        return name
    return f"{name} ({unit})"
