"""Matrices as NumPy, MATLAB, Mathematica, Julia or Python print them, and as tables."""

from __future__ import annotations

import re
from pathlib import Path

import numpy as np

from lab_driver._types import Matrix
from lab_driver.errors import InputError
from lab_driver.formats._numbers import plain_number
from lab_driver.formats._options import DecimalMark, ReadOptions
from lab_driver.formats._rows import Rows
from lab_driver.formats._text import Lines, shown, tell, warn

Entries = list[list[complex]]

_NUMBER = r"(?:\d{1,99}(?:[.,]\d{0,99})?|[.,]\d{1,99})(?:[eE][-+]?\d{1,9})?"
_POINTED = _NUMBER.replace("[.,]", r"\.")
_COMPLEX = re.compile(rf"(?:([-+]?{_NUMBER})(?=[-+]|$))?(?:([-+]?)({_NUMBER})?(j))?")
_UNIT = re.compile(r"(?:(?<=[\d.])\s{0,9}(?:\*\s{0,9}1?)?|(?<![\w.]))(?:im|[ijIJ])(?![\w(])")
_SPACED = re.compile(rf"(?<=[\d.])\s{{0,99}}([-+])\s{{1,99}}(?=(?:{_NUMBER})?j)")
_PADDED = re.compile(rf"(?<=[\d.]) {{1,99}}(?=[-+]{_POINTED}j)")
_PAIR = re.compile(rf"\(([-+]?{_POINTED}),([-+]?{_POINTED})\)")
_WRAPPER = re.compile(
    r"\b(?:(?:np|numpy|torch|jnp)\.)?(?:(?:complex|float|int)\d+|[aA]rray|[mM]atrix|tensor)(?=\()|"
    r"\b(?:Complex|Float|Int)(?:F?\d+|\{\w+\})(?=\[)|,\s{0,99}(?:dtype=[\w.]+|shape=\([\d, ]+\))|"
    r"\bOut\[\d+\](?://\w+)?[:=]|`[\d.]*(?!`)|\\$",
    re.MULTILINE,
)
_OPENING = re.compile(
    r"^([^\[{\n]{0,200}?)(?:[\[{][\s\[{(]*|\(\s*[\[{(][\s\[{(]*)[-+]?(?:\.?\d|j)", re.M
)
_SIZE_LINE = re.compile(r"\s*\d+\s?[×x]\s?\d+\s+[A-Za-z]")
_COLUMNS_LINE = re.compile(r"\s*Columns? \d+(?: (?:through|and|to) \d+)?:?\s*")
_FACTOR_LINE = re.compile(rf"\s*({_POINTED})\s+\*\s*")
_NEGATIVE = re.compile(r"(?<![^\s,;\"])\(\d+\.\d+(?:[eE][-+]?\d+)?\)")
_NEGATIVE_WITH_COMMA = re.compile(r"(?:^|(?<=[;\t]))\(\d+,\d+\)(?=[;\t]|$)", re.MULTILINE)
_IMAGINARY_NAME = re.compile(r"(^|_|\d)im(ag\w*?)?(_|\d|$)")
_ELLIPSIS = re.compile(r"(?<![a-zA-Z.])(?:[…⋮⋱]|\.\.\.)|<<\d+>>")


def read_printed(path: Path, options: ReadOptions, is_text: bool) -> tuple[Matrix, list[str]]:
    """Return the matrix in a text file or a workbook, and the names of its columns, if any."""
    lines = [line for _, line in Lines(path, options.encoding)] if is_text else []
    lines = [("" if _is_aside(line) else line) for line in lines]
    text = "\n".join(lines)
    if "[[" not in text:  # MATLAB continues a line after three dots, where NumPy leaves some out.
        text = re.sub(r"(?<=\S) *\.\.\. *\n", " ", text)
    if found := _ELLIPSIS.search(text):
        raise InputError(
            f"{path}, line {_line_at(text, found.start())}: entries were left out when it was "
            "printed; print the whole matrix, or save it as .npy or .mat"
        )
    if "[" in text or "{" in text or "((" in text:
        bare = _tidy(
            _WRAPPER.sub("", text.replace(",", ".") if options.decimal == "comma" else text)
        )
        if opening := _OPENING.search(bare):
            if not re.fullmatch(r"[^=:]*[=:][\s\"]*|[\s\">]*", opening[1]):
                raise _formula(path, bare, opening.start(), opening[1])
            return _even(path, _bracketed(path, bare, opening.end(1))), []
    # Where all numbers stand in brackets, (0,8) is how C++ prints 8i.
    mixed = re.search(r"(?:^|[;\t])\d+,\d", text, re.MULTILINE)
    if found := _NEGATIVE.search(text) or (mixed and _NEGATIVE_WITH_COMMA.search(text)):
        raise InputError(
            f"{path}, line {_line_at(text, found.start())}: {shown(found[0])} is how a spreadsheet "
            "shows a negative number; format the cells with a minus sign, and save them again"
        )
    if any(_COLUMNS_LINE.fullmatch(line) or _FACTOR_LINE.fullmatch(line) for line in lines[:50]):
        return _even(path, _displayed(path, lines)), []
    rows = Rows(path, options, rewrite=_as_cells)
    return _even(path, _tabled(rows)), rows.keys


def _is_aside(line: str) -> bool:
    return line.lstrip().startswith(("#", "%", "//", "```")) or bool(_SIZE_LINE.match(line))


def _line_at(text: str, place: int) -> int:
    return text.count("\n", 0, place) + 1


def _tidy(text: str) -> str:
    """Write complex numbers as ``a+bj``. A sign with a space only before it stays apart."""
    if text.lstrip().startswith(("#", "%")):
        return text
    text = _UNIT.sub("j", text.replace("−", "-").replace("*^", "e"))
    text = re.sub(r"\+ ?-", lambda found: "- " if " " in found[0] else "-", text)
    text = _SPACED.sub(lambda found: found[1], text)
    return re.sub(r"\(([-+\d.][^(),\s]{0,200}j)\)", r"\1", text)


def _as_cells(line: str) -> str:
    if _SIZE_LINE.match(line):
        return ""
    return _tidy(_PAIR.sub(lambda pair: f"{pair[1]}{float(pair[2]):+}j", line))


def _value(text: str, decimal: DecimalMark = "point") -> complex | None:
    parts = _COMPLEX.fullmatch(text) if text else None
    if not parts:
        return None
    real = plain_number(parts[1] or "0", decimal)
    imaginary = plain_number(parts[2] + (parts[3] or "1") if parts[4] else "0", decimal)
    return complex(float(real), float(imaginary)) if real and imaginary else None


def _formula(path: Path, text: str, place: int, piece: str) -> InputError:
    return InputError(
        f"{path}, line {_line_at(text, place)}: {shown(piece.strip())} is not a finite number; "
        "formulas and factors are not worked out, so print the matrix as decimals"
    )


def _bracketed(path: Path, text: str, start: int) -> Entries:
    """Return the rows of ``[[a, b], [c, d]]``, ``[a b; c d]`` or ``[a b] [c d]``."""
    text = text[:start] + re.sub(rf"\(([-+]?{_POINTED})\)", r"\1", text[start:])
    groups: list[tuple[int, int]] = []
    depth, opened, end, nested = 0, None, start, False
    for mark in re.compile(r"[\[\]{}()]").finditer(text, start):
        between, opens = text[end : mark.start()], mark[0] in "[{("
        if opened is not None and not opens:
            groups.append((opened, mark.start()))
        elif between.strip(' \t\n,;"'):
            if not depth and not between.partition("\n")[0].strip(' \t,;"'):
                break
            raise _formula(path, text, end, between)
        depth, opened, end = depth + (1 if opens else -1), mark.end() if opens else None, mark.end()
        nested |= depth > 1
        if depth < 0:
            break
    if depth:
        raise InputError(f"{path}, line {_line_at(text, end)}: its brackets do not match")
    closing, _, after = text[end:].partition("\n")
    if not re.fullmatch(r'[\s,;"]*(?://\s*\w+|[#%].*)?\s*', closing):
        raise _formula(path, text, end, closing)
    flat = len(groups) == 1 and not nested
    several = not flat and any(";" in text[first:last] for first, last in groups)
    if several or _OPENING.search(after) or re.search(r"[\]}]\s*[\]}][\s,;]*[\[{]\s*[\[{]", text):
        raise InputError(f"{path}: holds more than one matrix; keep one to a file")
    rows = []
    for first, last in groups:
        body = text[first:last]
        if not flat and "," not in body:
            body = _PADDED.sub("", body)  # NumPy pads real parts to one width.
        for row in re.split("[;\n]", body) if flat else [body]:
            words = re.findall(r"[^\s,]+", _PADDED.sub("", row) if "," in row else row)
            values = list(map(_value, words))
            if None in values:
                word = words[values.index(None)]
                raise _formula(path, text, max(text.find(word, first), first), word)
            rows += [[value or 0j for value in values]] * bool(values)
    return rows


def _displayed(path: Path, lines: list[str]) -> Entries:
    """Return what MATLAB or Octave display: a common factor, and blocks of columns."""
    factor, blocks = 1.0, [Entries()]
    for number, line in enumerate(lines, 1):
        if found := _FACTOR_LINE.fullmatch(line):
            factor = float(found[1])
        elif _COLUMNS_LINE.fullmatch(line):
            blocks.append([])
        elif re.match(r"\s*[-+.\d]", line):
            values = list(map(_value, _tidy(line).split()))
            if None in values:
                raise InputError(f"{path}, line {number}: {shown(line.strip())} is not all numbers")
            blocks[-1].append([factor * (value or 0) for value in values])
    blocks = [block for block in blocks if block]
    if len({len(block) for block in blocks}) != 1:
        raise InputError(f"{path}: its blocks of columns have different numbers of rows")
    return [[value for row in parts for value in row] for parts in zip(*blocks, strict=True)]


def _tabled(rows: Rows) -> Entries:
    lines = list(rows)
    first = rows.numeric_columns[0]
    labels = [cell.strip() for cell in lines[0][1]] if lines else [""]
    # pandas and spreadsheets number the rows and columns.
    counted = [[str(n + k) for n in range(rows.width - 1)] for k in (0, 1)]
    if not labels[0] and labels[1:] in counted:
        lines, first = lines[1:], 1
    columns = range(first, max(rows.numeric_columns[-1] + 1, 0 if rows.names else rows.width))
    commas = rows.separator != "," and any("," in cell for _, row in lines for cell in row)
    decimal: DecimalMark = rows.options.decimal or ("comma" if commas else "point")

    def entry(cell: str, line: int, column: int) -> complex:
        value = _value(cell.strip(), decimal)
        if value is None and (value := _value(_tidy(cell).strip(), decimal)) is None:
            raise rows.not_a_number(cell, line, column)
        return value

    return [[entry(row[n], line, n) for n in columns] for line, row in lines]


def _even(path: Path, rows: Entries) -> Matrix:
    for number, row in enumerate(rows, 1):
        if len(row) != len(rows[0]):
            raise InputError(
                f"{path}: row {number} has {len(row)} entries, and row 1 has {len(rows[0])}"
            )
    return np.array(rows, dtype=complex)


def join_parts(path: Path, table: Matrix, keys: list[str], options: ReadOptions) -> Matrix:
    """Return a table as it is, or the complex matrix whose two parts are its columns."""
    layout, (rows, columns) = options.complex_columns, table.shape
    possible = columns % 2 == 0 and not table.imag.any()
    if layout in ("alternating", "halves") and not possible:
        raise InputError(
            f"{path}: --complex-columns {layout} needs real numbers in pairs of columns"
        )
    if layout is None and any(map(_IMAGINARY_NAME.search, keys)) and not table.imag.any():
        return _by_names(path, table, keys[-columns:])
    if layout is None and possible and columns == 2 * rows > 2:
        sizes = np.linalg.svd(table[:, ::2] + 1j * table[:, 1::2], compute_uv=False)
        taken = "as they are; if half are imaginary parts, give --complex-columns"
        if sizes[-1] > 0.8 * sizes[0]:
            layout = "alternating"
            taken = (
                "as real and imaginary parts in turn, which gives a unitary; if that is wrong, "
                "give --complex-columns none"
            )
        warn(f"{path}: {rows} rows of {columns} real numbers were taken {taken}")
    if layout == "alternating":
        tell(path, "its columns as real and imaginary parts in turn")
        return table[:, ::2] + 1j * table[:, 1::2]
    if layout == "halves":
        tell(path, "the first half of its columns as real parts, and the rest as imaginary ones")
        return table[:, : columns // 2] + 1j * table[:, columns // 2 :]
    return table


def _by_names(path: Path, table: Matrix, keys: list[str]) -> Matrix:
    """Pair the columns whose names say real and imaginary, in the order of their numbers."""
    order = sorted(range(len(keys)), key=lambda n: list(map(int, re.findall(r"\d{1,9}", keys[n]))))
    imaginary = [n for n in order if _IMAGINARY_NAME.search(keys[n])]
    real = [n for n in order if n not in imaginary]
    if len(real) != len(imaginary) or len(keys) != table.shape[1]:
        raise InputError(
            f"{path}: its header names imaginary parts, but not one for each real part"
        )
    tell(path, "its columns as the real and imaginary parts that their names give")
    return table[:, real] + 1j * table[:, imaginary]
