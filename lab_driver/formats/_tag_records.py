"""Binary records of time tags: their layouts, and their decoding a chunk at a time."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lab_driver.errors import InputError
from lab_driver.formats._text import PathLike, warn

Tags = tuple[NDArray[np.int64], NDArray[Any]]

CHUNK_RECORDS = 1 << 17
TIME_AND_CHANNEL = np.dtype([("time", "<i8"), ("channel", "<i2")])
SWABIAN = np.dtype(
    [("type", "u1"), ("padding", "u1"), ("missed", "<u2"), ("channel", "<i4"), ("time", "<i8")]
)
_S15_TIME_BITS = 54


class Part(NamedTuple):
    """One of several equal parts of a file, counted from 0."""

    number: int
    of: int

    def within(self, start: int, end: int, step: int = 1) -> tuple[int, int]:
        """Return this part's share of a range of bytes, cut only at whole steps."""
        steps = (end - start) // step
        low, high = (start + step * (steps * n // self.of) for n in (self.number, self.number + 1))
        return low, end if self.number + 1 == self.of else high


WHOLE = Part(0, 1)


@dataclass(frozen=True)
class TagSource:
    """An open file of tags.

    Attributes
    ----------
    reading : str
        The format, the columns and the unit, in words.
    tags : callable
        Yields a part's tags, a chunk at a time. Only a ``divisible`` file has any part but `WHOLE`.
    """

    reading: str
    tags: Callable[[Part], Iterator[Tags]]
    divisible: bool = True


def warn_cut_short(path: PathLike, cause: str) -> None:
    """Say that only part of a file could be read."""
    warn(f"{path}: truncated: {cause}; what is whole was read")


def records(
    path: PathLike, dtype: Any, offset: int = 0, part: Part = WHOLE
) -> Iterator[NDArray[Any]]:
    """Yield the whole records of a file, or of a part of it."""
    size = np.dtype(dtype).itemsize
    start, end = part.within(offset, Path(path).stat().st_size, size)
    with Path(path).open("rb") as file:
        file.seek(start)
        while data := file.read(min(CHUNK_RECORDS * size, max(end - file.tell(), 0))):
            if len(data) % size:
                warn_cut_short(path, f"its last record has {len(data) % size} of {size} bytes")
            if len(data) >= size:
                yield np.frombuffer(data, dtype, len(data) // size)


def in_ps(ticks: NDArray[np.int64], tick_ps: Fraction) -> NDArray[np.int64] | None:
    """Return ticks in ps, rounded as ``round`` does; or None if 62 bits would not hold them."""
    top, bottom = tick_ps.numerator, tick_ps.denominator
    largest = max(int(ticks.max(initial=0)), -int(ticks.min(initial=0)))
    if top * bottom >= 2**62 or largest * tick_ps >= 2**62 - 1:
        return None
    if bottom == 1:
        return ticks * top if top > 1 else ticks
    whole, part = np.divmod(ticks, bottom)
    more, rest = np.divmod(part * top, bottom)
    times = whole * top + more
    return times + (2 * rest + (times & 1) > bottom)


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


def decode_swabian(path: PathLike, part: Part) -> Iterator[Tags]:
    """Decode a dump, and refuse one that lost tags."""
    before = 0
    for chunk in records(path, SWABIAN, 0, part):
        if chunk["type"].any():
            place = int(chunk["type"].astype(bool).argmax())
            kind = "an overflow" if 2 <= chunk["type"][place] <= 4 else "an error"
            raise InputError(
                f"{path}, record {before + place + 1}: marks {kind} of the tagger, so tags are "
                "missing and any count would be too low"
            )
        before += len(chunk)
        yield chunk["time"], chunk["channel"]


def decode_plain(path: PathLike, offset: int, tick_ps: Fraction, part: Part) -> Iterator[Tags]:
    """Decode the 10-byte records of qutools' files and of our own."""
    for chunk in records(path, TIME_AND_CHANNEL, offset, part):
        times = chunk["time"] if tick_ps == 1 else in_ps(chunk["time"], tick_ps)
        if times is None:
            raise InputError(f"{path}: with this --tick, a time is beyond 2^62 ps")
        yield times, chunk["channel"]
