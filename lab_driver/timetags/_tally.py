"""The counts of a stream of time tags."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lab_driver._brief import brief_repr

Masks = NDArray[np.uint64]


class Patterns(Mapping[tuple[int, ...], int]):
    """Counts by sorted tuple of channels. The tuples are built when they are first needed."""

    def __init__(self, channels: list[int], masks: Masks, counts: NDArray[Any]) -> None:
        self._channels, self._masks, self._counts = channels, masks, counts

    @cached_property
    def _table(self) -> dict[tuple[int, ...], int]:
        order = np.argsort(self._channels).astype(np.uint64)
        names, sizes = np.sort(self._channels), np.bitwise_count(self._masks)
        table: dict[tuple[int, ...], int] = {}
        for size in np.flatnonzero(np.bincount(sizes)).tolist():
            own = sizes == size
            keys = names[np.nonzero((self._masks[own, None] >> order) & np.uint64(1))[1]].reshape(
                -1, size
            )
            rank = np.lexsort(keys.T[::-1])
            table.update(
                zip(map(tuple, keys[rank].tolist()), self._counts[own][rank].tolist(), strict=True)
            )
        return table

    def renumbered(self, channels: list[int]) -> tuple[Masks, NDArray[Any]]:
        """Return the masks with a bit for each of these channels, and their counts."""
        masks = np.zeros_like(self._masks)
        for slot, channel in enumerate(self._channels):
            masks |= (self._masks >> np.uint64(slot) & 1) << np.uint64(channels.index(channel))
        return masks, self._counts

    def __getitem__(self, channels: tuple[int, ...]) -> int:
        return self._table[channels]

    def __iter__(self) -> Iterator[tuple[int, ...]]:
        return iter(self._table)

    def __len__(self) -> int:
        return len(self._masks)

    def __repr__(self) -> str:
        return repr(self._table)


@dataclass(frozen=True, eq=False)
class Tally:
    """What a stream held.

    Attributes
    ----------
    channels : tuple of int
    singles, pairs : ndarray
        In the order of ``channels``. ``pairs`` is symmetric, and counts every two tags of
        different channels that are at most the window apart.
    patterns : mapping
        A tag opens a window, later tags within it join it, and the next opens the next. This
        counts the windows by their sorted tuple of channels.
    """

    channels: tuple[int, ...]
    singles: NDArray[np.int64]
    pairs: NDArray[np.int64]
    patterns: Mapping[tuple[int, ...], int]

    __repr__ = brief_repr


def add_up(masks: Masks, counts: NDArray[np.int64]) -> tuple[Masks, NDArray[np.int64]]:
    """Return the distinct masks in order, and the total count of each."""
    order = np.argsort(masks, kind="stable")
    starts = run_starts(masks := masks[order])
    return masks[starts], np.add.reduceat(counts[order], starts)


def run_starts(masks: Masks) -> NDArray[np.intp]:
    """Return where each run of equal masks begins."""
    fresh = np.ones(len(masks), bool)
    np.not_equal(masks[1:], masks[:-1], out=fresh[1:])
    return np.flatnonzero(fresh)


def total(tallies: Sequence[Tally]) -> Tally:
    """Return the counts of stretches that no window spans. They share at most 64 channels."""
    channels = sorted({channel for tally in tallies for channel in tally.channels})
    singles, pairs = np.zeros(len(channels), np.int64), np.zeros((len(channels),) * 2, np.int64)
    tables = []
    for tally in tallies:
        assert isinstance(tally.patterns, Patterns)
        places = np.searchsorted(channels, tally.channels)
        singles[places] += tally.singles
        pairs[np.ix_(places, places)] += tally.pairs
        tables.append(tally.patterns.renumbered(channels))
    masks, counts = add_up(*map(np.concatenate, zip(*tables, strict=True)))
    return Tally(tuple(channels), singles, pairs, Patterns(channels, masks, counts))
