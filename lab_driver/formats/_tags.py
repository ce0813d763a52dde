"""Files of time tags, recognised by their content where that can be done."""

from __future__ import annotations

import os
import re
import warnings
from collections.abc import Iterator
from decimal import Decimal
from itertools import islice
from pathlib import Path
from typing import Any, Self, get_args

import numpy as np
from numpy.typing import NDArray

from lab_driver.errors import InputError, LabDriverWarning
from lab_driver.formats import _ptu, _tag_records
from lab_driver.formats._options import DEFAULTS, PS_PER_UNIT, ReadOptions, TagFormat
from lab_driver.formats._rows import Row, Rows
from lab_driver.formats._tag_records import SWABIAN, TIME_AND_CHANNEL, Tags
from lab_driver.formats._text import PathLike, first_bytes, iter_lines, marked_encoding, shown

TAGS_VERSION = 1
_OURS, _OUR_HEADER = b"lab_driver tags", 16
_QUTAG, _QUTAG_HEADER = bytes.fromhex("87b391fa"), 40
_ZIP = b"PK\x03\x04"
_CHUNK_LINES = 1 << 15
_SAMPLE_BYTES = 16_000
_HEX_LINE = re.compile(r"\s*([0-9a-fA-F]{8}|[0-9a-fA-F]{16})\s*")


def read_tags(path: PathLike, *, options: ReadOptions = DEFAULTS) -> Iterator[Tags]:
    """Yield ``(times_ps, channels)`` a chunk at a time, in the file's order.

    It reads PicoQuant PTU (T2), quTAG, S-Fifteen and Swabian dump files, our own raw tags, and
    tables of channel and time. A truncated file gives what is whole, with a warning.
    """
    start = first_bytes(path, count=_SAMPLE_BYTES)
    kind = options.tag_format or _recognise(path, start)
    if start.startswith(_OURS):
        if start[len(_OURS) : _OUR_HEADER] != bytes([TAGS_VERSION]):
            raise InputError(f"{path}: raw tags that are cut short, or from a later release")
        return _tag_records.decode_plain(path, _OUR_HEADER)
    if kind == "ptu":
        return _ptu.read_ptu(path)
    if kind == "qutag":
        if len(start) < _QUTAG_HEADER:
            raise InputError(f"{path}: cut short within its quTAG header")
        return _tag_records.decode_plain(path, _QUTAG_HEADER)
    if kind == "swabian":
        return _tag_records.decode_swabian(path)
    if kind in ("s15", "s15-legacy"):
        words = _tag_records.records(path, "<u8")
        return _tag_records.decode_s15(
            words if kind == "s15" else map(_tag_records.swap_halves, words)
        )
    lines = (
        line for line in islice(iter_lines(path, encoding=options.encoding), 50) if line.strip()
    )
    if not start.startswith(_ZIP) and _HEX_LINE.fullmatch(next(lines, "")):
        return _tag_records.decode_s15(_hex_words(path, options))
    return _read_table(path, options)


def _runs_forward(times: NDArray[np.int64], longest_step: float) -> float:
    """Return the share of steps that could be those of a clock."""
    steps = np.diff(times.astype(float))
    return float(np.mean((steps > -1e9) & (steps < longest_step))) if len(steps) else 1.0


def _recognise(path: PathLike, start: bytes) -> str:
    if not start:
        raise InputError(f"{path}: the file is empty")
    for magic, kind in (
        (_ptu.MAGIC, "ptu"),
        (_QUTAG, "qutag"),
        (_OURS, "ours"),
        (_ZIP, "text"),
    ):
        if start.startswith(magic):
            return kind
    codec = marked_encoding(start[:512])
    if not re.search(r"[\0-\x08\x0e-\x19]", start.decode(codec or "latin-1", "ignore")):
        return "text"
    suffix = Path(path).suffix.lower()
    if suffix == ".ttbin" or start.startswith(b"PQ"):
        raise InputError(f"{path}: not a stream of tags that can be read; save a dump or a T2 file")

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
    lines = enumerate(map(str.strip, iter_lines(path, encoding=options.encoding)), 1)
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


def _read_table(path: PathLike, options: ReadOptions) -> Iterator[Tags]:
    rows = Rows(path, options)
    stream = iter(rows)
    batch = list(islice(stream, _CHUNK_LINES))
    channel, time = _columns(rows, batch)
    named = re.search(r"(?:^|_)(ps|ns|us|ms|s)(?:_|$)", rows.keys[time] if rows.names else "")
    unit = named[1] if named else options.time_unit
    if unit is None:
        message = f"{path}: the times name no unit, and are taken as ps; name it with --time-unit"
        if any(re.search(r"[.,]\d{1,2}\b|[.,]\d{4}|\de", cells[time], re.I) for _, cells in batch):
            raise InputError(f"{path}: the times are not whole and name no unit; give --time-unit")
        warnings.warn(message, LabDriverWarning, stacklevel=2)
    while batch:
        following = list(islice(stream, _CHUNK_LINES))
        if not following and not _ends_its_line(path) and _is_torn(batch, channel, time):
            _tag_records.warn_cut_short(path, f"line {batch.pop()[0]} is incomplete")
        yield _whole(rows, batch, time, PS_PER_UNIT[unit or "ps"]), _whole(rows, batch, channel, 1)
        batch = following


def _ends_its_line(path: PathLike) -> bool:
    with Path(path).open("rb") as file:
        file.seek(max(Path(path).stat().st_size - 2, 0))
        return bool(re.search(rb"[\r\n]\0?$", file.read()))


def _is_torn(batch: list[Row], channel: int, time: int) -> bool:
    """Return whether the last row lacks a cell, or some digits of its time."""
    last, before = batch[-1][1], batch[max(len(batch) - 2, 0)][1]
    digits = [len(re.split("[.,]", cells[time].strip())[0]) for cells in (last, before)]
    return not (last[channel].strip() and last[time].strip()) or digits[0] < digits[1]


def _columns(rows: Rows, batch: list[Row]) -> tuple[int, int]:
    numeric, keys = rows.numeric_columns, rows.keys or [""] * rows.width
    channel = [n for n in numeric if re.match(r"ch|det|kanal|canal|input", keys[n])]
    time = [n for n in numeric if re.match(r"time|t(_|$)|tag|stamp|zeit|temps|ps$", keys[n])]
    if len(channel) == len(time) == 1:
        return channel[0], time[0]
    if len(numeric) != 2:
        raise InputError(
            f"{rows.path}: needs the columns channel and time_ps; {rows.describe_columns()}"
        )
    first, second = numeric
    if channel or time:
        return (first, second) if channel == [first] or time == [second] else (second, first)
    longest = [max(len(cells[n].strip()) for _, cells in batch[:1000]) for n in numeric]
    return (first, second) if longest[0] <= longest[1] else (second, first)


def _whole(rows: Rows, batch: list[Row], column: int, factor: int) -> NDArray[np.int64]:
    """Return a column times a factor, without ever passing through a float."""
    cells = [row[1][column] for row in batch]
    if factor == 1 and re.fullmatch(r"(?:[0-9]{1,18}\n)*+", "\n".join([*cells, ""])):
        return np.array(cells, dtype=np.int64)
    values = []
    for (line, _), cell in zip(batch, cells, strict=True):
        value = rows.exact(cell, line, column) * Decimal(factor)
        rounded = factor == 1 and "e" in cell.lower() and int(value.as_tuple().exponent) > 0
        if abs(value) >= 2**62 or rounded or (factor == 1 and value != int(value)):
            cause = "is not a whole number below 2^62 with all its digits; a float loses ticks"
            raise rows.error(line, f"{rows.label(column)} {shown(cell.strip())} {cause}")
        values.append(round(value))
    return np.array(values, dtype=np.int64)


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
