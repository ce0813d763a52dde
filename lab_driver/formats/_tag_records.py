"""Binary records of time tags: their layouts, and their decoding a chunk at a time."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lab_driver.errors import InputError, LabDriverWarning
from lab_driver.formats._text import PathLike

Tags = tuple[NDArray[np.int64], NDArray[Any]]

CHUNK_RECORDS = 1 << 18
TIME_AND_CHANNEL = np.dtype([("time", "<i8"), ("channel", "<i2")])
SWABIAN = np.dtype(
    [("type", "u1"), ("padding", "u1"), ("missed", "<u2"), ("channel", "<i4"), ("time", "<i8")]
)
_S15_TIME_BITS = 54


def warn_cut_short(path: PathLike, cause: str) -> None:
    """Say that only part of a file could be read."""
    message = f"{path}: truncated: {cause}; what is whole was read"
    warnings.warn(message, LabDriverWarning, stacklevel=2)


def records(path: PathLike, dtype: Any, offset: int = 0) -> Iterator[NDArray[Any]]:
    """Yield a file's whole records."""
    size = np.dtype(dtype).itemsize
    with Path(path).open("rb") as file:
        file.seek(offset)
        while data := file.read(CHUNK_RECORDS * size):
            if len(data) % size:
                warn_cut_short(path, f"its last record has {len(data) % size} of {size} bytes")
            if len(data) >= size:
                yield np.frombuffer(data, dtype, len(data) // size)


def unwrap(ticks: NDArray[np.int64], bits: int, last: int | None) -> NDArray[np.int64]:
    """Undo a clock's rollovers. A step back of under half its period is disorder, not a wrap."""
    half, start = 1 << (bits - 1), int(ticks[0]) if last is None else last
    steps = ((np.diff(ticks, prepend=start) + half) & (2 * half - 1)) - half
    return start + np.cumsum(steps)


def split_masks(times: NDArray[np.int64], masks: NDArray[Any]) -> Tags:
    """Return a tag for each of the four inputs that is set in an event's mask."""
    event, bit = np.nonzero(masks.astype(np.uint8)[:, None] & np.array([1, 2, 4, 8], np.uint8))
    return times[event], (bit + 1).astype(np.uint8)


def decode_s15(chunks: Iterable[NDArray[np.uint64]]) -> Iterator[Tags]:
    """Decode S-Fifteen's 64-bit events, whose tick is 1/256 ns."""
    last = None
    for words in chunks:
        ticks = unwrap((words >> np.uint64(10)).astype(np.int64), _S15_TIME_BITS, last)
        last, flags = int(ticks[-1]), words.astype(np.uint8)
        times = (ticks >> 5) * 125 + (((ticks & 31) * 125) >> 5)
        yield split_masks(times, np.where(flags & 16, 0, flags))


def swap_halves(words: NDArray[np.uint64]) -> NDArray[np.uint64]:
    """Return 64-bit words from the older order, in which the high half comes first."""
    return (words << np.uint64(32)) | (words >> np.uint64(32))


def decode_swabian(path: PathLike) -> Iterator[Tags]:
    """Decode a dump, and refuse one that lost tags."""
    before = 0
    for chunk in records(path, SWABIAN):
        if chunk["type"].any():
            place = int(chunk["type"].astype(bool).argmax())
            kind = "an overflow" if 2 <= chunk["type"][place] <= 4 else "an error"
            raise InputError(
                f"{path}, record {before + place + 1}: marks {kind} of the tagger, so tags are "
                "missing and any count would be too low"
            )
        before += len(chunk)
        yield chunk["time"], chunk["channel"]


def decode_plain(path: PathLike, offset: int) -> Iterator[Tags]:
    """Decode the 10-byte records of quTAG's files and of our own."""
    return ((chunk["time"], chunk["channel"]) for chunk in records(path, TIME_AND_CHANNEL, offset))
