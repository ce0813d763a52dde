"""Several streams of tags as one, and one stream counted in parts on several cores."""

from __future__ import annotations

import itertools
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lab_driver._parallel import in_background
from lab_driver.errors import InputError
from lab_driver.timetags._counter import MAX_CHANNELS, PatternCounter
from lab_driver.timetags._tally import Tally, total

Tags = tuple[NDArray[np.int64], NDArray[Any]]
Span = tuple[int, int]


def merged(
    streams: Sequence[tuple[str, Iterable[Tags]]], channel_offset: int = 0
) -> Iterator[Tags]:
    """Yield the tags of named streams that share a clock, in order and in constant memory.

    The k-th stream's channels are raised by k offsets. Streams that run at the same time must not
    share a channel.
    """
    names, sources = [name for name, _ in streams], [iter(stream) for _, stream in streams]
    spans, channels_of = dict[int, Span](), [set[int]() for _ in streams]
    reached = dict.fromkeys(range(len(streams)), -(2**63))
    waiting = {k: (np.zeros(0, np.int64), np.zeros(0, np.int64)) for k in reached}
    while reached:
        behind = min(reached, key=reached.__getitem__)
        if (chunk := next(sources[behind], None)) is None:
            del reached[behind]
        elif len(chunk[0]):
            times, channels = chunk[0], chunk[1].astype(np.int64) + behind * channel_offset
            ends = (int(times.min()), int(times.max()), *spans.get(behind, ()))
            spans[behind], reached[behind] = (min(ends), max(ends)), max(ends)
            channels_of[behind].update(np.unique(channels).tolist())
            _refuse_shared_channels(names, spans, channels_of)
            held = waiting[behind]
            waiting[behind] = np.r_[held[0], times], np.r_[held[1], channels]
        horizon, ready = min(reached.values(), default=2**63 - 1), []
        for k, (times, channels) in waiting.items():
            due = times <= horizon
            ready.append((times[due], channels[due]))
            waiting[k] = times[~due], channels[~due]
        times, channels = map(np.concatenate, zip(*ready, strict=True))
        order = np.argsort(times, kind="stable")
        yield times[order], channels[order]


def overlap(first: Span, second: Span) -> bool:
    """Return whether two streams ran at the same time for much of the shorter one."""
    shared = min(first[1], second[1]) - max(first[0], second[0])
    return 2 * shared > min(first[1] - first[0], second[1] - second[0])


def _refuse_shared_channels(
    names: list[str], spans: dict[int, Span], channels_of: list[set[int]]
) -> None:
    for a, b in itertools.combinations(sorted(spans), 2):
        if (shared := channels_of[a] & channels_of[b]) and overlap(spans[a], spans[b]):
            raise InputError(
                f"{names[a]} and {names[b]} both have a channel {min(shared)} at the same time; "
                "tell them apart with --channel-offset 100, which makes the second file's "
                f"{100 + min(shared)}"
            )


def count_in_parts(
    parts: Sequence[Iterable[Tags]], new_counter: Callable[[], PatternCounter], reach_ps: int
) -> tuple[Tally, Span] | None:
    """Count the consecutive parts of a stream on a thread each, exactly as one pass would.

    Each part hands its first tags to the one before, up to a pause that is longer than the
    ``reach_ps`` of the window and the delays. Nothing spans such a pause, so the counts add up.
    If there is none, or any tag is refused, this returns None, and one pass must decide.
    """
    heads: list[Future[Tags | None]] = [Future() for _ in parts]
    given_up = threading.Event()

    def count(number: int) -> tuple[Tally, Span | None] | None:
        try:
            counter, chunks = new_counter(), iter(parts[number])
            if number:
                times, channels = next(chunks, (np.zeros(0, np.int64), np.zeros(0, np.uint8)))
                cut = _pause(times, reach_ps)
                heads[number].set_result((times[:cut], channels[:cut]))
                counter.feed(times[cut:], channels[cut:])
            for chunk in chunks:
                if given_up.is_set():
                    return None
                counter.feed(*chunk)
            for head in heads[number + 1 : number + 2]:
                counter.feed(*(head.result() or ([], [])))
            return counter.finish(), counter.span_ps
        except InputError:
            given_up.set()
            return None
        finally:
            if not heads[number].done():
                heads[number].set_result(None)

    try:
        threads = [in_background(partial(count, n), "count") for n in range(len(parts))]
        outcomes = [outcome for thread in threads if (outcome := thread.result())]
    finally:
        given_up.set()
    tallies, spans = [each[0] for each in outcomes], [each[1] for each in outcomes if each[1]]
    if len(spans) < len(parts) or any(
        a[1] + reach_ps >= b[0] for a, b in itertools.pairwise(spans)
    ):
        return None
    if len({channel for tally in tallies for channel in tally.channels}) > MAX_CHANNELS:
        return None
    return total(tallies), (spans[0][0], spans[-1][1])


def _pause(times: NDArray[np.int64], reach_ps: int) -> int:
    """Return the place nearest the middle that no window spans, well clear of any disorder."""
    latest, earliest = np.maximum.accumulate(times), np.minimum.accumulate(times[::-1])[::-1]
    places = np.flatnonzero(earliest[1:] - latest[:-1] > reach_ps) + 1
    if not len(places):
        raise InputError("the stream has no pause")
    return int(places[np.abs(places - len(times) // 2).argmin()])
