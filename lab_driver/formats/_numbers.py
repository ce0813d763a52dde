"""Numbers as people in different countries write them."""

from __future__ import annotations

import re
import unicodedata

from lab_driver.formats._options import DecimalMark

_REAL = r"(?:\d[\d.,'’\xa0\u202f]*|[.,]\d+)(?:[eE][-+−]?\d+)?"
_NUMERIC = re.compile(
    rf"[-+−]?(?:{_REAL}(?:[-+−](?:{_REAL})?[ij]|[ij])?|[ij]|\d{{1,3}}(?: \d{{3}})+(?:[.,]\d+)?)"
)
_PLAIN = re.compile(r"[-+]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_MARKS: dict[DecimalMark, str] = {"point": ".", "comma": ","}
_GROUPED = {
    "point": re.compile(r"[-+]?[1-9]\d{0,2}([,' ])\d{3}(?:\1\d{3})*(?:\.\d*)?"),
    "comma": re.compile(r"[-+]?[1-9]\d{0,2}([.' ])\d{3}(?:\1\d{3})*(?:,\d*)?"),
}


def _proof(mark: str, other: str) -> re.Pattern[str]:
    """Match a cell that is a number only if ``mark`` is the decimal mark."""
    return re.compile(
        rf"^ *[-+−]?(?:(?![1-9]\d{{0,2}}[{mark}]\d{{3}} *$)(?:\d[\d{other}'’ \xa0\u202f]{{0,40}})?"
        rf"[{mark}]\d*(?:[eE][-+−]?\d+)?|\d{{1,3}}(?:[{other}]\d{{3}}){{2,9}}) *$",
        re.MULTILINE,
    )


_PROOFS: dict[DecimalMark, re.Pattern[str]] = {"point": _proof(".", ","), "comma": _proof(",", ".")}


def looks_numeric(cell: str) -> bool:
    """Return whether a cell is a real or complex number in anyone's notation."""
    cell = cell.strip()
    return len(cell) < 200 and _NUMERIC.fullmatch(cell) is not None and cell not in "ij"


def proven_mark(cells: str) -> DecimalMark | None:
    """Return the decimal mark that the earliest telling cell shows; cells are one to a line."""
    if not any(mark in cells for mark in _MARKS.values()):
        return None
    first: tuple[int, DecimalMark] | None = None
    for name, proof in _PROOFS.items():
        end = len(cells) if first is None else first[0]
        if found := proof.search(cells, 0, end):
            first = found.start(), name
    return first[1] if first else None


def plain_number(cell: str, decimal: DecimalMark) -> str | None:
    """Return a real number as Python writes it, or None if the cell is not one."""
    if not cell.isascii():
        if any(unicodedata.category(character) == "No" for character in cell):
            return None  # 10³ must not become 103.
        cell = unicodedata.normalize("NFKC", cell).replace("−", "-").replace("’", "'")
    cell = cell.strip()
    if grouped := _GROUPED[decimal].fullmatch(cell):
        cell = cell.replace(grouped[1], "")
    if decimal == "comma":
        if "." in cell:
            return None
        cell = cell.replace(",", ".")
    return cell if _PLAIN.fullmatch(cell) else None
