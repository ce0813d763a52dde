"""Text files, however an editor or a spreadsheet saved them."""

from __future__ import annotations

import codecs
import io
import locale
import logging
import os
import re
import warnings
from collections.abc import Iterator
from itertools import chain
from pathlib import Path

from lab_driver.errors import InputError, LabDriverWarning

PathLike = str | os.PathLike[str]

MEGABYTE = 1_000_000
XLSX_START, OLD_EXCEL_START = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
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
_PADDED_WORDS = re.compile(r"^([^\W\d_]{3}[^\0\n]*)\0[^\d\n]*$", re.MULTILINE)
_FIRST_NUMBER = re.compile(r"^[ \t]*[-+]?\d+[.,;\s]", re.MULTILINE)
_BLOCK_BYTES = 1 << 18


def warn(message: str) -> None:
    """Warn the user of something in a file."""
    warnings.warn(message, LabDriverWarning, stacklevel=3)


def tell(path: PathLike, reading: str) -> None:
    """Log how a file was read. Every command prints this."""
    logging.getLogger("lab_driver").info("%s: read %s", path, reading)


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
        warn(
            f"{path}, line {line}: not UTF-8, so it was read as {_code_page()}; "
            "if letters come out wrong, save the file as UTF-8"
        )
        return _from_code_page(text)
    return text


class Lines:
    """A file's lines as ``(number, text)``, without their ends, in constant memory.

    Bytes that are not Unicode are read in the Windows code page without a warning, since digits
    and separators are the same in all of them.

    Parameters
    ----------
    span : (int, int), optional
        Read only the lines that begin within these bytes. They are numbered from 1.

    Attributes
    ----------
    block : bytes
        Whole lines in UTF-8, of which those from ``place`` on are still to come.
    number : int
        That of the last line that was taken.
    """

    def __init__(
        self, path: PathLike, encoding: str | None = None, span: tuple[int, int] | None = None
    ) -> None:
        self.block, self.place, self.number = b"", 0, 0
        self._blocks = _whole_lines(path, _blocks(path, encoding, None, span))

    def fill(self) -> bool:
        """Load the next block if this one is spent. Return whether any line is left."""
        if self.place >= len(self.block):
            self.block, self.place = next(self._blocks, b""), 0
        return bool(self.block)

    def __iter__(self) -> Lines:
        return self

    def __next__(self) -> tuple[int, str]:
        if not self.fill():
            raise StopIteration
        start, end = self.place, self.block.find(b"\n", self.place)
        end = len(self.block) if end < 0 else end
        self.place, self.number = end + 1, self.number + 1
        return self.number, self.block[start:end].decode()


def _whole_lines(path: PathLike, blocks: Iterator[str]) -> Iterator[bytes]:
    def encoded(text: str) -> bytes:
        return (text if text.isascii() else _from_code_page(text)).encode(errors="replace")

    rest = ""
    for block in blocks:
        if end := block.rfind("\n") + 1:
            yield encoded(rest + block[:end])
            rest = ""
        if len(rest := rest + block[end:]) > MAX_LINE_CHARACTERS:
            raise InputError(f"{path}: a line is over {MAX_LINE_CHARACTERS:,} characters long")
    if rest:
        yield encoded(rest)


def _bytes(path: PathLike, span: tuple[int, int] | None) -> Iterator[bytes]:
    with Path(path).open("rb") as file:
        start, end = span or (0, None)
        if start:
            file.seek(start - 1)
            file.readline(MAX_LINE_CHARACTERS)
        while (left := _BLOCK_BYTES if end is None else end - file.tell()) > 0:
            data = file.read(min(left, _BLOCK_BYTES))
            if not data:
                break
            if file.tell() == end and not data.endswith(b"\n"):
                data += file.readline(MAX_LINE_CHARACTERS)
            yield data


def _blocks(
    path: PathLike, encoding: str | None, max_bytes: int | None, span: tuple[int, int] | None = None
) -> Iterator[str]:
    codec = marked_encoding(first_bytes(path, max_bytes)) or encoding or "utf-8"
    lenient = codec == "utf-8-sig" or (codec == "utf-8" and not encoding)
    letters = codecs.getincrementaldecoder(codec)("surrogateescape" if lenient else "strict")
    decoder = io.IncrementalNewlineDecoder(letters, translate=True)
    try:
        for number, data in enumerate(chain(_bytes(path, span), [b""])):
            block = decoder.decode(data, final=not data)
            if "\0" in block and not number:
                # Some programs pad the text fields of their header with zeros.
                end = found.start() if (found := _FIRST_NUMBER.search(block)) else len(block)
                block = _PADDED_WORDS.sub(r"\1", block[:end]) + block[end:]
            if "\0" in block:
                raise InputError(f"{path}: holds zero bytes, so it is damaged or not text")
            # Joined files keep their marks, and DOS programs end a file with Ctrl-Z.
            block = block.replace("\ufeff", "")
            yield block.replace("\x1a", "") if "\x1a" in block else block
    except UnicodeError:
        raise InputError(
            f"{path}: not valid {codec} text; it is cut short, or needs another --encoding"
        ) from None


def is_unicode(path: PathLike) -> bool:
    """Return whether a text file is in UTF-8 or another form of Unicode."""
    return not any(map(_UNDECODED.search, _blocks(path, None, None)))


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
