"""The cells of an xlsx workbook, as text."""

from __future__ import annotations

import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import Any

from lab_driver.errors import InputError
from lab_driver.formats._numbers import looks_numeric
from lab_driver.formats._options import ReadOptions
from lab_driver.formats._text import MEGABYTE, PathLike, shown

MAX_UNPACKED_BYTES = 200 * MEGABYTE
_MAX_ROWS = 1 << 20
_MAX_CELLS = 20_000_000


@contextmanager
def damage_reported(path: PathLike, kind: str) -> Iterator[None]:
    """Turn whatever another library raises on a damaged file into an `InputError`."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except InputError:
        raise
    except Exception as error:
        cause = shown(str(error)) if str(error) else type(error).__name__
        raise InputError(f"{path}: not a readable {kind} ({cause})") from None


def check_unpacked_size(path: PathLike, size: int) -> None:
    """Refuse a compressed file that would fill the memory."""
    if size > MAX_UNPACKED_BYTES:
        raise InputError(
            f"{path}: unpacks to more than the limit of {MAX_UNPACKED_BYTES // MEGABYTE} MB"
        )


def workbook_rows(path: PathLike, options: ReadOptions) -> Iterator[tuple[int, list[str]]]:
    """Yield the numbered rows of the chosen sheet, or of the only one that holds numbers."""
    import openpyxl

    # An open file, since openpyxl judges a path by its extension.
    with Path(path).open("rb") as stream:
        with damage_reported(path, "xlsx workbook"):
            with zipfile.ZipFile(stream) as archive:
                check_unpacked_size(path, sum(part.file_size for part in archive.infolist()))
                if "[Content_Types].xml" not in archive.namelist():
                    raise InputError(
                        f"{path}: is an archive, such as .zip or .npz, and no table; unpack it, or "
                        "save its numbers as text"
                    )
            book = openpyxl.load_workbook(stream, read_only=True, data_only=True, keep_links=False)
            rows = _rows(path, _choose_sheet(path, book.worksheets, options), options)
        while True:
            with damage_reported(path, "xlsx workbook"):
                batch = list(islice(rows, 1000))
            if not batch:
                return
            yield from batch


def _choose_sheet(path: PathLike, sheets: list[Any], options: ReadOptions) -> Any:
    if options.sheet is not None:
        chosen = [s for s in sheets if s.title.casefold() == options.sheet.casefold()]
    elif len(sheets) > 1:
        chosen = [s for s in sheets if _holds_table(path, s, options)] or sheets[:1]
    else:
        chosen = sheets
    if len(chosen) != 1:
        cause = "several sheets hold numbers" if chosen else f"no sheet {options.sheet!r}"
        names = ", ".join(shown(sheet.title) for sheet in (chosen or sheets)[:20])
        raise InputError(f"{path}: {cause}; choose one of {names} with --sheet")
    return chosen[0]


def _holds_table(path: PathLike, sheet: Any, options: ReadOptions) -> bool:
    rows = islice(_rows(path, sheet, options), 200)
    return sum(sum(map(looks_numeric, cells)) > 1 for _, cells in rows) > 1


def _rows(path: PathLike, sheet: Any, options: ReadOptions) -> Iterator[tuple[int, list[str]]]:
    # Some programs state the size of a sheet wrongly.
    sheet.reset_dimensions()
    cells = 0
    for number, values in enumerate(sheet.iter_rows(values_only=True), 1):
        cells += len(values)
        if number > _MAX_ROWS or cells > _MAX_CELLS:
            raise InputError(
                f"{path}: over the limit of {_MAX_ROWS:,} rows or {_MAX_CELLS:,} cells"
            )
        if values:
            yield number, [_as_text(value, options) for value in values]


def _as_text(value: object, options: ReadOptions) -> str:
    if not isinstance(value, float):
        return "" if value is None else str(value).replace("\n", " ")
    text = repr(value)
    # A stored number is never in doubt, so it must not look like thousands.
    if text[-4:-3] == "." and "e" not in text:
        text += "0"
    return text.replace(".", ",") if options.decimal == "comma" else text
