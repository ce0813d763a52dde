"""How a table is laid out: its separator, its header, and where its numbers begin."""

from __future__ import annotations

import csv
import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from itertools import chain, islice

from lab_driver.errors import InputError
from lab_driver.formats._numbers import looks_numeric

Row = tuple[int, list[str]]

_SAMPLE_LINES = 1000
_SAMPLE_CHARACTERS = 200_000
COMMENT = re.compile(r'\s*"?(?:#(?!N/A|NV\b|[A-Z/0]+[!?]|##+"?(?:[,;\t]|$))|%|//|```)')
_SPOILT_NUMBER = re.compile(r"|-+|n/?a|nan|[-+]?inf\w*|null|none|#.*|.*(?<![\w.])\d.*", re.I)
_UNIT = re.compile(
    r"|-|[\[(].*[\])]|[fpnuµμm]?[smw]|[kmgt]?hz|ev|dbm?|%|counts?|cps|1/s|"
    r"a\.? ?u\.?|rad/s|1/cm|cm-1",
    re.I,
)
_BLANKS = re.compile(r"[ \t]+")
_LEGEND = re.compile(r"#L\s|\W*(?:columns?|fields|labels)\s*[:=]", re.I)
_WORD = re.compile(r"\W*(?!nan|inf|null|none|n/a|nv\b)[^\W\d_]{2}", re.I)
_SUMMARY = re.compile(r"total|sum|mean|average|max|min|std|end|mittel|gesamt|[:=]", re.I)
_SETTING = re.compile(r"[^\d\s]\s?[:=]\s*[-+]?\d[\d.]*(\s|$)")
_SHORTEST_BLOCK = 5


def column_key(name: str) -> str:
    """Return a header without its case, accents, spaces and brackets: ``delay_fs``."""
    letters = unicodedata.normalize("NFKD", name).casefold().replace("μ", "u")
    bare = "".join(letter for letter in letters if not unicodedata.combining(letter))
    return "_".join(re.findall(r"[^\W_]+", bare))


def take_sample(items: Iterator, size: Callable) -> list:
    """Return the first items: enough to get past a long preamble, but not a whole large file."""
    taken, total = [], 0
    for item in islice(items, _SAMPLE_LINES):
        taken.append(item)
        total += size(item)
        if total > _SAMPLE_CHARACTERS and len(taken) > 4:
            break
    return taken


def split_line(line: str, separator: str) -> list[str]:
    """Return a line's cells. Between spaces, a comment stays whole."""
    if separator == " ":
        if COMMENT.match(line):
            return [line]
        line = _BLANKS.sub(" ", line.strip())
    if '"' in line:
        try:
            return next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        except csv.Error:
            pass
    return line.split(separator)


def split_lines(path: object, lines: Iterator[tuple[int, str]], separator: str) -> Iterator[Row]:
    """Yield the cells of each numbered line that is not empty."""
    opens_quote = re.compile(f'{separator} *"(?:[^"]|"")*+$')
    for number, line in lines:
        if '"' not in line and separator != " ":
            if line:
                yield number, line.split(separator)
            continue
        # A spreadsheet's cell may hold line breaks.
        if line.count('"') % 2 and opens_quote.search(line) and not COMMENT.match(line):
            for _, more in islice(lines, 20):
                line += " " + more
                if more.count('"') % 2:
                    break
            else:
                raise InputError(f"{path}, line {number}: a quotation mark is never closed")
        if line:
            yield number, split_line(line, separator)


def find_separator(lines: list[str]) -> str:
    """Return the character that best splits these lines into numbers."""
    lines = [line[:2000] for line in lines if line.strip() and not COMMENT.match(line)]
    # A list of single values may follow the table.
    several = [line for line in lines if re.search(r"\d[\t;|, ]", line.strip())]
    lines = (several if len(several) >= _SHORTEST_BLOCK else lines)[-100:]
    rows, purity = {}, {}
    for separator in "\t;|, ":
        split = [[cell for cell in split_line(line, separator) if cell.strip()] for line in lines]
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


def find_numeric_columns(sample: Iterable[Row]) -> list[int]:
    """Return the columns that mostly hold numbers."""
    data = [cells for _, cells in sample if not is_comment(cells)]
    rows = [[n for n, cell in enumerate(cells) if looks_numeric(cell)] for cells in data]
    rows = [row for row in rows if len(row) > 1] or [row for row in rows if row]
    counts = Counter(chain.from_iterable(rows))
    common = max(counts.values(), default=0)
    return sorted(column for column, count in counts.items() if 2 * count >= common)


def is_comment(cells: list[str]) -> bool:
    """Return whether a row is a comment."""
    return bool(cells) and COMMENT.match(cells[0]) is not None


def trimmed(cells: list[str]) -> list[str]:
    """Return a row without the empty cells at its end."""
    end = len(cells)
    while end and not cells[end - 1].strip():
        end -= 1
    return cells[:end]


def _with_unit(name: str, unit: str) -> str:
    unit = unit.strip("[]() ")
    if unit in ("", "-") or f"_{column_key(name)}".endswith(f"_{column_key(unit)}"):
        return name
    return f"{name} ({unit})"


def first_block(sample: list[Row]) -> list[Row]:
    """Return the rows down to the end of the first run of numbers, which may not be the longest."""
    run, shape = 0, 0
    for place, (_, cells) in enumerate(sample):
        numbers = sum(map(looks_numeric, cells))
        if not trimmed(cells):
            continue
        if run >= _SHORTEST_BLOCK and (is_comment(cells) or not numbers):
            return sample[:place]
        if run < _SHORTEST_BLOCK:
            is_data = numbers > 1 and looks_numeric(cells[0])
            run, shape = (run * (numbers == shape) + 1) * is_data, numbers
    return sample


def starts_data(cells: list[str], columns: list[int], separator: str) -> bool:
    """Return whether a row can be the first of a table with these numeric columns."""
    if not columns or is_comment(cells):
        return False
    present = [cells[column].strip() for column in columns if column < len(cells)]
    numbers = sum(map(looks_numeric, present))
    if not numbers or (numbers == 1 and len(present) < len(columns)):
        return False
    if separator == " " and numbers < len(columns) and len(cells) > columns[-1] + 2:
        return False  # A sentence that holds a number.
    # A first row with one bad cell is still data, to be refused and not skipped.
    return looks_numeric(present[0]) or bool(_SPOILT_NUMBER.fullmatch(present[0][:80]))


def is_worded(cells: list[str], columns: list[int]) -> bool:
    """Return whether a row that holds numbers is a remark, such as ``Total, 1234``."""
    lead = next((cell for cell in cells[: columns[0] + 1][::-1] if cell.strip()), "")
    if not _WORD.match(lead) or lead.lstrip().startswith("#"):
        return False
    others = [n < len(cells) and looks_numeric(cells[n]) for n in columns[1:]]
    return len(others) < 2 or not all(others) or bool(_SUMMARY.search(lead))


def find_header(above: list[list[str]], columns: list[int], separator: str) -> list[str]:
    """Return the names among the rows above the data, joined to any row of units."""
    needed = columns[-1] + 1

    def is_header(names: list[str]) -> bool:
        if separator == " ":
            return needed <= len(names) <= needed + 1 and not any(map(looks_numeric, names))
        return sum(map(bool, names)) >= min(2, len(columns))

    worded = [cells for cells in above if re.search(r"[^\W_]|%", "".join(cells))]
    worded = [row for row in worded if not (is_comment(row) and _SETTING.search(" ".join(row)))]
    for rows in ([cells for cells in worded if not is_comment(cells)], worded):
        *earlier, last = [list[str](), *(_as_names(row, needed, separator) for row in rows[-2:])]
        if last and all(map(_UNIT.fullmatch, last)) and is_header(earlier[-1]):
            return list(map(_with_unit, earlier[-1], chain(last, [""] * len(earlier[-1]))))
        if is_header(last):
            return last
    return []


def _as_names(cells: list[str], needed: int, separator: str) -> list[str]:
    if is_comment(cells):
        legend = _LEGEND.match(first := cells[0].strip())
        cells = [first[legend.end() if legend else 0 :].lstrip(" #%/"), *cells[1:]]
    if separator != " ":
        return trimmed([cell.strip() for cell in cells])
    line = " ".join(cells)[:20_000].strip()
    # SPEC sets two spaces between names, since a name may hold one.
    if len(names := re.split(r"\s{2,}|\t", line)) == needed > 1:
        return names
    bracketed = re.findall(r"[\[(].*?[\])]", line := _BLANKS.sub(" ", line))
    if " ".join(bracketed) == line:
        return bracketed
    words = [cell for cell in cells if cell] if len(cells) > 1 else split_line(line, " ")
    if len(words) == needed and not any(word[:1] in "([" for word in words):
        return words
    return re.findall(r"\S+(?: [\[(][^\])]*[\])])?", line)
