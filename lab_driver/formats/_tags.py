"""Files of time tags, recognised by their content where that can be done."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator
from fractions import Fraction
from functools import partial
from itertools import islice
from pathlib import Path
from typing import Any, Self, get_args

import numpy as np
from numpy.typing import NDArray

from lab_driver.errors import InputError
from lab_driver.formats import _picoquant, _tag_records
from lab_driver.formats._options import DEFAULTS, ReadOptions, TagFormat
from lab_driver.formats._tag_records import SWABIAN, TIME_AND_CHANNEL, WHOLE, Tags, TagSource
from lab_driver.formats._text import (
    XLSX_START,
    Lines,
    PathLike,
    first_bytes,
    marked_encoding,
    shown,
    tell,
    warn,
)
from lab_driver.formats._tttr import open_picoquant

TAGS_VERSION = 1
_OURS, _OUR_HEADER = b"lab_driver tags", 16
_QUTAG, _QUTAG_HEADER = bytes.fromhex("87b391fa"), 40
_CHUNK_LINES = 1 << 15
_SAMPLE_BYTES = 16_000
_HEX_LINE = re.compile(r"\s*([0-9a-fA-F]{8}|[0-9a-fA-F]{16})\s*")


def read_tags(path: PathLike, *, options: ReadOptions = DEFAULTS) -> Iterator[Tags]:
    """Yield ``(times_ps, channels)`` a chunk at a time, in the file's order.

    It reads PicoQuant's T2 and T3 files, quTAG, S-Fifteen and Swabian dump files, our own raw tags,
    and tables of channel and time. A truncated file gives what is whole, with a warning.

    Parameters
    ----------
    path : path
        Its format is recognised by its content.
    options : ReadOptions
        Settles what the file leaves open, such as what a tick is worth.

    Yields
    ------
    times_ps : ndarray of int64, shape (tags,)
        When each click came, in ps.
    channels : ndarray of int, shape (tags,)
        The channel of each.

    Examples
    --------
    >>> from pathlib import Path
    >>> _ = Path("tags.csv").write_text("channel,time_ns\\n1,0\\n2,4\\n1,90\\n")
    >>> for times_ps, channels in read_tags("tags.csv"):
    ...     print(times_ps.tolist(), channels.tolist())
    [0, 4000, 90000] [1, 2, 1]
    """
    source = open_tags(path, options)
    tell(path, source.reading)
    return source.tags(WHOLE)


def open_tags(path: PathLike, options: ReadOptions) -> TagSource:
    """Recognise a file, and read its header."""
    start = first_bytes(path, count=_SAMPLE_BYTES)
    kind = "ours" if start.startswith(_OURS) else options.tag_format or _recognise(path, start)
    if kind == "ptu":
        return open_picoquant(path, options.tick_ps)
    if kind == "qutag":
        if len(start) < _QUTAG_HEADER:
            raise InputError(f"{path}: cut short within its quTAG header")
        tick = Fraction(repr(float(options.tick_ps or 1)))
        tags = partial(_tag_records.decode_plain, path, _QUTAG_HEADER, tick)
        return TagSource(f"qutools records, with a tick of {float(tick):g} ps", tags)
    if kind == "text" and (start.startswith(XLSX_START) or not _is_hex(path, options)):
        from lab_driver.formats._text_tags import open_table  # Binary files start sooner without.

        return open_table(path, options)
    if options.tick_ps:
        warn(f"{path}: its format has a fixed tick, so --tick is not used")
    if kind == "ours":
        if start[len(_OURS) : _OUR_HEADER] != bytes([TAGS_VERSION]):
            raise InputError(f"{path}: raw tags that are cut short, or from a later release")
        tags = partial(_tag_records.decode_plain, path, _OUR_HEADER, Fraction(1))
        return TagSource("lab_driver's raw tags, in ps", tags)
    if kind == "swabian":
        return TagSource("a Swabian dump, in ps", partial(_tag_records.decode_swabian, path))

    def s15(part: object) -> Iterator[Tags]:
        words = _hex_words(path, options) if kind == "text" else _tag_records.records(path, "<u8")
        legacy = kind == "s15-legacy"
        return _tag_records.decode_s15(map(_tag_records.swap_halves, words) if legacy else words)

    return TagSource("S-Fifteen events, with a tick of 1/256 ns", s15, divisible=False)


def _is_hex(path: PathLike, options: ReadOptions) -> bool:
    """Return whether a file holds hex words. Without any letter, they are decimal times."""
    lines = [line for _, line in islice(Lines(path, options.encoding), 200) if line.strip()]
    whole = [line for line in lines if _HEX_LINE.fullmatch(line)]
    return bool(whole) and whole[0] == lines[0] and not "".join(map(str.strip, whole)).isdigit()


def _runs_forward(times: NDArray[np.int64], longest_step: float) -> float:
    """Return the share of steps that could be those of a clock."""
    steps = np.diff(times.astype(float))
    return float(np.mean((steps > -1e9) & (steps < longest_step))) if len(steps) else 1.0


def _recognise(path: PathLike, start: bytes) -> str:
    if not start:
        raise InputError(f"{path}: the file is empty")
    for magic, kind in (
        (_picoquant.MAGICS, "ptu"),
        (_QUTAG, "qutag"),
        (XLSX_START, "text"),
    ):
        if start.startswith(magic):
            return kind
    codec = marked_encoding(start[:512])
    if not re.search(r"[\0-\x08\x0e-\x19]", start.decode(codec or "latin-1", "ignore")):
        return "text"
    suffix = Path(path).suffix.lower()
    if suffix == ".ttbin" or start.startswith(b"PQ"):
        raise InputError(
            f"{path}: not a stream of tags that can be read; save a dump, or a T2 or T3 file"
        )

    def sample(dtype: Any, offset: int = 0) -> NDArray[Any]:
        body = start[offset:]
        return np.frombuffer(body, dtype, len(body) // np.dtype(dtype).itemsize)

    dump, plain, words = sample(SWABIAN), sample(TIME_AND_CHANNEL, _QUTAG_HEADER), sample("<u8")
    lit = dump["channel"][dump["type"] == 0]
    likely = len(lit) > len(dump) / 2 and dump["type"].max() <= 4 and abs(lit * 1.0).max() < 4096
    if likely and np.mean(dump["channel"] != 0) > 0.5 and _runs_forward(dump["time"], 1e15) > 0.9:
        return "swabian"
    likely = len(plain) > 1 and 0 <= plain["channel"].min() <= plain["channel"].max() < 256
    if suffix == ".qutag" or (likely and _runs_forward(plain["time"], 1e14) > 0.9):
        return "qutag"
    orders = {"s15": words, "s15-legacy": _tag_records.swap_halves(words)}
    for kind, events in orders.items():
        flagged = len(events) > 1 and np.mean(events & np.uint64(31) != 0) > 0.9
        if flagged and _runs_forward((events >> np.uint64(10)).astype(np.int64), 3e12) > 0.8:
            return kind
    names = ", ".join(get_args(TagFormat))
    raise InputError(f"{path}: not a known file of time tags; name it with --tag-format: {names}")


def _hex_words(path: PathLike, options: ReadOptions) -> Iterator[NDArray[np.uint64]]:
    lines = ((number, line.strip()) for number, line in Lines(path, options.encoding))
    filled, width, torn = ((number, line) for number, line in lines if line), 0, None
    while batch := list(islice(filled, _CHUNK_LINES)):
        width, values = width or len(batch[0][1]), []
        for number, line in batch:
            if torn:
                raise InputError(
                    f"{path}, line {torn[0]}: {shown(torn[1])} is not {width} hex digits"
                )
            if len(line) == width and _HEX_LINE.fullmatch(line):
                values.append(int(line, 16))
            else:
                torn = number, line
        if torn or (width == 8 and len(values) % 2):
            _tag_records.warn_cut_short(path, "its last event is incomplete")
        if width == 8:
            values = [
                low | high << 32 for low, high in zip(values[::2], values[1::2], strict=False)
            ]
        if values:
            yield np.array(values, dtype=np.uint64)


class TagWriter:
    """Writes a new file of raw tags, which `read_tags` reads."""

    def __init__(self, path: Path) -> None:
        path.parent.mkdir(parents=True, exist_ok=True)
        self._file = path.open("xb")
        self._file.write(_OURS + bytes([TAGS_VERSION]))

    def write(self, times_ps: NDArray[np.int64], channels: NDArray[Any]) -> None:
        """Append tags."""
        chunk = np.empty(len(times_ps), TIME_AND_CHANNEL)
        chunk["time"], chunk["channel"] = times_ps, channels
        self._file.write(chunk.tobytes())

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        with self._file:
            self._file.flush()
            os.fsync(self._file.fileno())
