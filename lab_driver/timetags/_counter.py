"""Singles, pairs and patterns from a stream of time tags, in one pass and constant memory."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from lab_driver.errors import InputError
from lab_driver.timetags import _kernels
from lab_driver.timetags._tally import Patterns, Tally, add_up, run_starts

MAX_CHANNELS = 64
MAX_DISORDER_PS = 10**9
_LATEST_PS = 2**62
_PACKED_SPAN_PS = 2**55
_MOST_PS = 10**15
_MOST_PATTERNS = 20_000_000
_MOST_HELD = 200_000_000
_BLOCK = 1 << 17
_MERGE_AFTER = 1 << 19
_NO_CODES = np.zeros(0, np.uint16)
_ONE = np.ones(1, dtype=np.uint64)


def whole_ps(value: object, name: str, least: int = 0) -> int:
    """Return a time in whole picoseconds, or refuse it."""
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if not isinstance(value, Integral) or not least <= int(value) <= _MOST_PS:
        raise InputError(f"{name} must be whole picoseconds from {least:g} to 1e15, not {value!r}")
    return int(value)


def as_tags(times_ps: ArrayLike, channels: ArrayLike) -> tuple[NDArray[np.int64], NDArray[Any]]:
    """Return times as int64 and channels as integers, or refuse them."""
    times, names = np.asarray(times_ps), np.asarray(channels)
    if times.ndim != 1 or times.shape != names.shape:
        raise InputError(
            f"times and channels must be lists of one length, not {times.shape} and {names.shape}"
        )
    if not len(times):
        return np.zeros(0, np.int64), np.zeros(0, np.uint8)
    if times.dtype.kind not in "iu":
        raise InputError(f"times must be integer picoseconds, not {times.dtype}: floats lose ticks")
    if names.dtype.kind not in "iu":
        raise InputError(f"channels must be integers, not {names.dtype}")
    if times.dtype == np.uint64 and times.max() >= _LATEST_PS:
        raise InputError(f"the time {times.max()} ps is beyond 2^62")
    return np.ascontiguousarray(times, dtype=np.int64), names


class PatternCounter:
    """Counts a stream that is given in chunks. Where the chunks are cut makes no difference.

    Parameters
    ----------
    window_ps : int
    channels : sequence of int, optional
        Up to 64; tags of other channels are passed over. By default all are counted.
    delays_ps : mapping, optional
        Added to the tags of a channel.
    max_disorder_ps : int
        A tag may be this much earlier than one before it: 1 ms by default. Beyond that it is
        refused.

    Examples
    --------
    >>> counter = PatternCounter(window_ps=1000)
    >>> counter.feed([0, 400], [1, 2])
    >>> counter.feed([9000], [1])
    >>> tally = counter.finish()
    >>> tally.singles.tolist(), tally.pairs.tolist()
    ([2, 1], [[0, 1], [1, 0]])
    """

    def __init__(
        self,
        window_ps: int,
        channels: Iterable[int] | None = None,
        *,
        delays_ps: Mapping[int, int] | None = None,
        max_disorder_ps: int = MAX_DISORDER_PS,
    ) -> None:
        self._window = whole_ps(window_ps, "the window")
        self._disorder = whole_ps(max_disorder_ps, "max_disorder_ps")
        self._given = {
            channel: whole_ps(delay, f"the delay of channel {channel}", -_MOST_PS)
            for channel, delay in (delays_ps or {}).items()
        }
        self._channels: list[int] = []
        self._fixed = channels is not None
        self._slot_of = np.full(
            1 << 16, _kernels.IGNORED if self._fixed else _kernels.UNKNOWN, np.uint8
        )
        self._delays, self._delayed = np.zeros(256, np.int64), any(self._given.values())
        self._singles, self._joined = np.zeros((2, MAX_CHANNELS), dtype=np.int64)
        self._pairs, self._couples = np.zeros((2, MAX_CHANNELS, MAX_CHANNELS), dtype=np.int64)
        self._masks, self._counts = np.zeros(0, np.uint64), np.zeros(0, np.int64)
        self._fresh: list[NDArray[np.uint64]] = []
        self._size = self._waiting = self._read = self._unmerged = 0
        self._ends = np.array([_LATEST_PS, -_LATEST_PS, 0])
        self._window_end, self._usable = np.array([1 - 2 * _LATEST_PS]), True
        self._keys = np.empty(_kernels.BATCH, np.int64)
        self._held, self._slots = np.zeros(0, np.int64), np.zeros(0, np.uint8)
        self._close, self._found = np.zeros(0, np.uint64), np.zeros(0, np.uint64)
        for channel in () if channels is None else channels:
            self._add_channel(int(channel))

    def _add_channel(self, channel: int) -> None:
        if channel in self._channels or not -(1 << 15) <= channel < 1 << 15:
            raise InputError(f"channel {channel} is listed twice, or is beyond ±32767")
        if len(self._channels) == MAX_CHANNELS:
            raise InputError(
                f"channel {channel} is one more than the limit of {MAX_CHANNELS} channels"
            )
        self._slot_of[channel] = slot = len(self._channels)
        self._delays[slot] = self._given.get(channel, 0)
        self._channels.append(channel)

    @property
    def span_ps(self) -> tuple[int, int] | None:
        """The earliest and the latest time so far, before any delay; None if there was no tag."""
        first, last, _ = self._ends.tolist()
        return (first, last) if first <= last else None

    def feed(self, times_ps: ArrayLike, channels: ArrayLike) -> None:
        """Take the next tags."""
        if not self._usable:
            raise InputError("this counter has finished, or has refused a tag; start a new one")
        times, names = as_tags(times_ps, channels)
        self._usable, start = False, 0
        while start < len(times):
            end = start + max(_BLOCK, self._waiting)
            self._take(times[start:end], _codes(names[start:end]))
            self._read += len(times[start:end])
            start = end
            # Counting moves the tags that must wait, so it is put off until that is worth it.
            if self._size > max(2 * self._waiting, _BLOCK // 2):
                earliest = int(self._ends[1]) - self._disorder + min([0, *self._given.values()])
                self._count(earliest - self._window)
        self._usable = True

    def _take(
        self, times: NDArray[np.int64], codes: NDArray[Any], where: NDArray[np.intp] | None = None
    ) -> None:
        start, end = self._size, self._size + len(times)
        self._reserve(end)
        held, slots = self._held[:end], self._slots[:end]
        ends, banks = self._ends.copy(), np.zeros((4, 256), np.int64)
        taken = _kernels.copy_in(
            times, codes.view(np.uint8), codes if codes.itemsize == 2 else _NO_CODES,
            codes.itemsize, len(times), self._slot_of, self._delays, self._disorder, ends,
            held[start:], slots[start:], banks,
        )  # fmt: skip
        seen = banks.sum(axis=0)
        if seen[_kernels.UNKNOWN]:
            unknown = codes[:taken][slots[start : start + taken] == _kernels.UNKNOWN]
            for code in np.flatnonzero(np.bincount(unknown)).astype(np.int16):
                self._add_channel(int(code))
            return self._take(times, codes)
        if seen[_kernels.IGNORED] or (taken < len(times) and self._fixed):
            kept = np.flatnonzero(self._slot_of[codes] != _kernels.IGNORED)
            if len(kept) < len(times):
                return self._take(times[kept], codes[kept], kept) if len(kept) else None
        earliest, latest, backward = ends.tolist()
        late = int(times[taken]) if taken < len(times) else earliest
        if max(latest, -earliest, abs(late)) >= _LATEST_PS:
            raise InputError(f"after tag {self._read}, a time is beyond ±2^62 ps")
        if taken < len(times):
            number = self._read + 1 + (taken if where is None else where[taken])
            raise InputError(
                f"tag {number} is out of order: it is {latest - late} ps earlier "
                f"than one before it, and only {self._disorder} ps are put back in order"
            )
        self._singles += seen[:MAX_CHANNELS]
        self._ends, self._size = ends, end
        if backward or self._delayed:
            self._put_in_order(start, shuffled=self._delayed or 32 * backward > len(times))
        return None

    def _put_in_order(self, start: int, shuffled: bool) -> None:
        held, slots, fresh = self._held[: self._size], self._slots[: self._size], self._size - start
        if shuffled and self._ends[1] - self._ends[0] < _PACKED_SPAN_PS:
            _kernels.exchange_neighbours(held[start:], slots[start:], fresh, self._keys)
        if not _kernels.put_in_order(held, slots, max(start, 1), len(held), 16 * fresh + len(held)):
            order = np.argsort(held, kind="stable")
            held[:], slots[:] = held[order], slots[order]

    def _reserve(self, size: int) -> None:
        if size > _MOST_HELD:
            raise InputError(f"over {_MOST_HELD:,} tags lie within the window, delays and disorder")
        if size > len(self._held):
            room = size + size // 2
            self._held, self._slots = _grown(self._held, room), _grown(self._slots, room)
            self._close, self._found = (
                np.empty(room // 8 + 24, np.uint64),
                np.empty(room, np.uint64),
            )

    def _count(self, before_ps: int) -> None:
        """Count the tags before a time, whose windows no later tag can enter."""
        held, slots, close = self._held[: self._size], self._slots[: self._size], self._close
        if ready := int(held.searchsorted(before_ps)):
            _kernels.count_couples(
                held, slots, len(held), ready, self._window, close.view(np.uint8), close,
                self._couples,
            )  # fmt: skip
            written = _kernels.count_crowds(
                held, slots, len(held), close, ready // 64 + 1, self._window, self._window_end,
                self._pairs, self._joined, np.zeros(MAX_CHANNELS, np.int64), self._found,
            )  # fmt: skip
            self._fresh.append(self._found[:written].copy())
            self._unmerged += written + 100
            if self._unmerged > max(_MERGE_AFTER, len(self._masks)):
                self._merge(np.zeros(0, np.uint64), np.zeros(0, np.int64))
        self._size = self._waiting = len(held) - ready
        held[: self._waiting], slots[: self._waiting] = held[ready:], slots[ready:]

    def _merge(self, masks: NDArray[np.uint64], counts: NDArray[np.int64]) -> None:
        """Add the fresh masks, and some counted ones, to the sorted table."""
        fresh = np.sort(np.concatenate([masks[:0], *self._fresh]))
        self._fresh, self._unmerged = [], 0
        starts = run_starts(fresh)
        self._masks, self._counts = add_up(
            np.concatenate([self._masks, masks, fresh[starts]]),
            np.concatenate([self._counts, counts, np.diff(starts, append=len(fresh))]),
        )
        if len(self._masks) > _MOST_PATTERNS:
            raise InputError(f"over {_MOST_PATTERNS:,} different patterns: the window is too wide")

    def finish(self) -> Tally:
        """End the stream, and return its counts."""
        self.feed([], [])
        self._usable = False
        self._count(2 * _LATEST_PS - 1)
        couples, bits = self._couples, _ONE << np.arange(MAX_CHANNELS, dtype=np.uint64)
        singles = self._singles
        small = couples + np.diag(singles - self._joined - (couples + couples.T).sum(axis=0))
        self._merge((bits[:, None] | bits)[small > 0], small[small > 0])
        order = np.arange(len(self._channels)) if self._fixed else np.argsort(self._channels)
        pairs = (self._pairs + couples)[np.ix_(order, order)]
        pairs += pairs.T
        np.fill_diagonal(pairs, 0)
        patterns = Patterns(self._channels, self._masks, self._counts)
        return Tally(tuple(self._channels[slot] for slot in order), singles[order], pairs, patterns)


def _grown(array: NDArray[Any], size: int) -> NDArray[Any]:
    grown = np.empty(size, array.dtype)
    grown[: len(array)] = array
    return grown


def _codes(channels: NDArray[Any]) -> NDArray[Any]:
    """Return channel numbers as indices into the table of slots."""
    if channels.dtype == np.uint8:
        return np.ascontiguousarray(channels)
    short = channels.astype(np.int16)
    if channels.dtype.itemsize > 1 and (short != channels).any():
        raise InputError(f"channel {channels[short != channels][0]} is beyond ±32767")
    return short.view(np.uint16)


def count_patterns(
    times_ps: ArrayLike,
    channels: ArrayLike,
    window_ps: int,
    *,
    delays_ps: Mapping[int, int] | None = None,
    max_disorder_ps: int = MAX_DISORDER_PS,
) -> Mapping[tuple[int, ...], int]:
    """Return how often each set of channels shares a window. See `PatternCounter` and `Tally`.

    Parameters
    ----------
    times_ps, channels : array_like of int, shape (tags,)
        When each click came, and on which channel.
    window_ps : int
    delays_ps, max_disorder_ps
        As for `PatternCounter`.

    Examples
    --------
    >>> dict(count_patterns([0, 400, 9000], [1, 2, 1], window_ps=1000))
    {(1,): 1, (1, 2): 1}
    """
    counter = PatternCounter(window_ps, delays_ps=delays_ps, max_disorder_ps=max_disorder_ps)
    counter.feed(times_ps, channels)
    return counter.finish().patterns
