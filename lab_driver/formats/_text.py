"""Text files, however an editor or a spreadsheet saved them."""

from __future__ import annotations

import codecs
import locale
import os
import re
import warnings
from collections.abc import Iterator
from pathlib import Path

from lab_driver.errors import InputError, LabDriverWarning

PathLike = str | os.PathLike[str]

MEGABYTE = 1_000_000
MAX_LINE_CHARACTERS = 4 * MEGABYTE

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_UNDECODED = re.compile("[\udc80-\udcff]")


def first_bytes(path: PathLike, max_bytes: int | None = None, count: int = 512) -> bytes:
    """Return the start of a file, after checking that it is one and is not too large."""
    file = Path(path)
    try:
        if not file.is_file():
            cause = "is a folder, not a file" if file.is_dir() else "no such file"
            raise InputError(f"{path}: {cause}")
        size = file.stat().st_size
        if max_bytes is not None and size > max_bytes:
            raise InputError(
                f"{path}: {size / MEGABYTE:,.1f} MB is over the limit of "
                f"{max_bytes / MEGABYTE:g} MB for this kind of file"
            )
        with file.open("rb") as stream:
            return stream.read(count)
    except OSError as error:
        raise InputError(f"{path}: {error.strerror or error}") from None


def read_text(
    path: PathLike, *, encoding: str | None = None, max_bytes: int = 10 * MEGABYTE
) -> str:
    """Return a file's text with ``\\n`` line ends and no byte-order mark.

    Bytes that are not Unicode are read in the Windows code page, with a warning.
    """
    text = "".join(_blocks(path, encoding, max_bytes))
    if found := _UNDECODED.search(text):
        line = text.count("\n", 0, found.start()) + 1
        warnings.warn(
            f"{path}, line {line}: not UTF-8, so it was read as {_code_page()}; "
            "if letters come out wrong, save the file as UTF-8",
            LabDriverWarning,
            stacklevel=2,
        )
        return _from_code_page(text)
    return text


def iter_lines(
    path: PathLike, *, encoding: str | None = None, max_bytes: int | None = None
) -> Iterator[str]:
    """Yield a file's lines without their ends, in constant memory.

    Bytes that are not Unicode are read in the Windows code page without a warning, since digits
    and separators are the same in all of them.
    """
    rest = ""
    for block in _blocks(path, encoding, max_bytes):
        if not block.isascii() and _UNDECODED.search(block):
            block = _from_code_page(block)
        *lines, rest = (rest + block).split("\n")
        if len(rest) > MAX_LINE_CHARACTERS:
            raise InputError(f"{path}: a line is over {MAX_LINE_CHARACTERS:,} characters long")
        yield from lines
    if rest:
        yield rest


def _blocks(path: PathLike, encoding: str | None, max_bytes: int | None) -> Iterator[str]:
    codec = marked_encoding(first_bytes(path, max_bytes)) or encoding or "utf-8"
    lenient = codec == "utf-8-sig" or (codec == "utf-8" and not encoding)
    try:
        with Path(path).open(
            encoding=codec, errors="surrogateescape" if lenient else "strict"
        ) as stream:
            while block := stream.read(1 << 18):
                if "\0" in block:
                    raise InputError(f"{path}: holds zero bytes, so it is damaged or not text")
                # Joined files keep their marks, and DOS programs end a file with Ctrl-Z.
                yield block.replace("\ufeff", "").replace("\x1a", "")
    except UnicodeError:
        raise InputError(
            f"{path}: not valid {codec} text; it is cut short, or needs another --encoding"
        ) from None


def marked_encoding(start: bytes) -> str | None:
    for mark, codec in _BYTE_ORDER_MARKS:
        if start.startswith(mark):
            return codec
    for high, low, codec in ((1, 0, "utf-16-le"), (0, 1, "utf-16-be")):
        if 0 not in start[low::2] and start[high::2].count(0) > len(start) / 4:
            return codec
    return None


def _code_page() -> str:
    return locale.getencoding() if os.name == "nt" else "cp1252"


def _from_code_page(text: str) -> str:
    return "\n".join(
        line.encode("utf-8", "surrogateescape").decode(_code_page(), "replace")
        if _UNDECODED.search(line)
        else line
        for line in text.split("\n")
    )


def shown(text: str) -> str:
    """Return a piece of a user's file, short and printable, for a message."""
    return repr(text if len(text) <= 40 else text[:37] + "...")
