"""Delay histograms, cable delays, and accidentals."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from lab_driver.errors import InputError
from lab_driver.timetags import _kernels
from lab_driver.timetags._counter import MAX_CHANNELS, PatternCounter, as_tags, whole_ps

_BINS = 2000
_PEAK_SIGMAS = 5.0
_MOST_PAIRS = 2 * 10**9


def delay_histogram(
    times_ps: ArrayLike, channels: ArrayLike, start: int, stop: int, range_ps: int, bin_ps: int
) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """Return bin edges from -range_ps up, and how often ``stop`` follows ``start`` by that much.

    Every pair of tags counts. A bin holds its lower edge.

    Parameters
    ----------
    times_ps, channels : array_like of int, shape (tags,)
    start, stop : int
        Two channels.
    range_ps, bin_ps : int

    Returns
    -------
    edges_ps : ndarray, shape (bins + 1,)
    counts : ndarray, shape (bins,)

    Examples
    --------
    >>> edges_ps, counts = delay_histogram([0, 400], [1, 2], 1, 2, range_ps=1000, bin_ps=500)
    >>> int(edges_ps[counts.argmax()])
    0
    """
    times, names = as_tags(times_ps, channels)
    reach, width = whole_ps(range_ps, "range_ps", 1), whole_ps(bin_ps, "bin_ps", 1)
    if 2 * reach // width > 10**7:
        raise InputError("a histogram has at most 10^7 bins: widen bin_ps")
    edges = np.arange(-reach, reach + width, width)
    starts, stops = times[names == start], np.sort(times[names == stop])
    place, end = (stops.searchsorted(starts + edge) for edge in edges[[0, -1]])
    if (end - place).sum() > _MOST_PAIRS:
        raise InputError(f"over {_MOST_PAIRS:,} pairs lie within range_ps: narrow it")
    counts = np.zeros(len(edges) - 1, dtype=np.int64)
    if start == stop:
        counts[reach // width] = -len(starts)
    while (going := place < end).any():
        starts, place, end = starts[going], place[going], end[going]
        np.add.at(counts, (stops[place] - starts + reach) // width, 1)
        place = place + 1
    return edges, counts


@dataclass(frozen=True)
class Alignment:
    """The delays that bring channels together.

    Attributes
    ----------
    delays_ps : dict
        To add to each channel's tags.
    window_ps : int or None
        A window that holds nearly all true pairs; None if there were none.
    unaligned : tuple of int
        Channels that showed no peak against any other. Their delay is 0.
    """

    delays_ps: dict[int, int]
    window_ps: int | None
    unaligned: tuple[int, ...]


def find_delays(times_ps: ArrayLike, channels: ArrayLike, range_ps: int = 100_000) -> Alignment:
    """Find the cable delays, up to ``range_ps`` apart, and a good window, from correlated tags.

    Parameters
    ----------
    times_ps, channels : array_like of int, shape (tags,)
    range_ps : int

    Returns
    -------
    Alignment
        Its ``delays_ps`` are to be added to each channel's tags.

    Examples
    --------
    Channel 2 is 5 ns late here.

    >>> import numpy as np
    >>> times_ps = (10**7 * np.arange(1000)[:, None] + [0, 5000]).ravel()
    >>> round(find_delays(times_ps, [1, 2] * 1000).delays_ps[2], -2)
    -5000
    """
    times, names = as_tags(times_ps, channels)
    known = np.unique(names).tolist()
    if len(known) > MAX_CHANNELS:
        raise InputError(f"{len(known)} channels are over the limit of {MAX_CHANNELS}")
    order = np.argsort(times, kind="stable")
    times, slots = times[order], np.searchsorted(known, names[order]).astype(np.uint8)
    reach = whole_ps(range_ps, "range_ps", 1)
    if (times.searchsorted(times + reach) - np.arange(len(times))).sum() > _MOST_PAIRS:
        raise InputError(f"over {_MOST_PAIRS:,} pairs lie within range_ps: narrow it")
    # Bins finer than the tagger's tick would be mostly empty.
    tick = int(np.gcd.reduce(np.diff(times[:10_000]), initial=0)) or 1
    width = tick * -(-reach // (_BINS * tick))
    counts = np.zeros((len(known), len(known), reach // width + 1), dtype=np.int64)
    _kernels.histograms(times, slots, len(times), width, counts.shape[2], len(known), counts)
    peaks = []
    for a, b in itertools.combinations(range(len(known)), 2):
        sigmas, centre, spread = _peak(counts[a, b], counts[b, a], (width - tick) / 2 / width)
        if sigmas > _PEAK_SIGMAS:
            peaks.append((sigmas, a, b, centre * width, max(spread * width, tick / 2)))
    group, delays, spreads = np.arange(len(known)), np.zeros(len(known)), []
    for _, a, b, centre, spread in sorted(peaks, reverse=True):
        if group[a] != group[b]:
            moved = group == group[b]
            delays[moved] += delays[a] - centre - delays[b]
            group[moved] = group[a]
            spreads.append(spread)
    for label in np.unique(group):
        delays[group == label] -= delays[group == label][0]
    alone = np.bincount(group)[group] == 1
    return Alignment(
        dict(zip(known, np.rint(delays).astype(int).tolist(), strict=True)),
        int(np.ceil(5 * max(spreads))) if spreads else None,
        tuple(channel for channel, lone in zip(known, alone, strict=True) if lone),
    )


def _peak(
    after: NDArray[np.int64], before: NDArray[np.int64], middle: float
) -> tuple[float, float, float]:
    """Return the highest peak's significance, centre and rms width, in bins.

    It is judged against the next highest, since a pulsed pump gives a whole comb of peaks.
    """
    counts = np.concatenate([before[::-1], after]).astype(float)
    place = np.arange(len(after)) + middle
    place = np.concatenate([-place[::-1], place])
    best = (0.0, 0.0, 0.0)
    running = np.concatenate([[0], np.cumsum(counts)])
    for box in (2, 6, 18, 54, 162):
        sums = running[box:] - running[:-box]
        if len(sums) < 8 * box:
            break
        top = int(sums.argmax())
        rival = sums[np.abs(np.arange(len(sums)) - top) > 3 * box].max()
        sigmas = (sums[top] - rival) / np.sqrt(sums[top] + rival + 1)
        if sigmas > best[0]:
            near = slice(max(top - box // 2 - 1, 0), top + box + box // 2 + 1)
            weights = (counts[near] - np.median(sums) / box).clip(0) + 1e-9
            centre = np.average(place[near], weights=weights)
            variance = np.average((place[near] - centre) ** 2, weights=weights)
            best = (float(sigmas), float(centre), float(np.sqrt(variance)))
    return best


def accidentals(
    times_ps: ArrayLike,
    channels: ArrayLike,
    window_ps: int,
    shift_ps: int,
    *,
    delays_ps: Mapping[int, int] | None = None,
) -> dict[tuple[int, int], int]:
    """Return each pair's counts in a window that is shifted away from the true coincidences.

    The k-th channel is delayed by k shifts. For a pulsed pump, make the shift whole periods.

    Parameters
    ----------
    times_ps, channels, window_ps, delays_ps
        As for `count_patterns`.
    shift_ps : int
        It must be well above the window.

    Examples
    --------
    >>> accidentals([0, 400, 50_000], [1, 2, 1], window_ps=1000, shift_ps=50_000)
    {(1, 2): 1}
    """
    times, names = as_tags(times_ps, channels)
    known, shift = np.unique(names).tolist(), whole_ps(shift_ps, "shift_ps", 2 * window_ps + 1)
    delays = {
        channel: k * shift + (delays_ps or {}).get(channel, 0) for k, channel in enumerate(known)
    }
    counter = PatternCounter(window_ps, known, delays_ps=delays)
    counter.feed(times, names)
    pairs = counter.finish().pairs
    return {
        (known[a], known[b]): int(pairs[a, b])
        for a, b in itertools.combinations(range(len(known)), 2)
    }
