"""Counting files of time tags."""

from __future__ import annotations

import warnings
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from lab_driver._brief import brief_repr
from lab_driver._parallel import local_cores, open_executor, ordered_map
from lab_driver._types import Progress
from lab_driver.errors import InputError, LabDriverWarning
from lab_driver.formats import ReadOptions
from lab_driver.formats._internal import DEFAULTS, WHOLE, Part, PathLike, Tags, open_tags, tell
from lab_driver.timetags import Alignment, PatternCounter, Tally, find_delays
from lab_driver.timetags._internal import MAX_DISORDER_PS, count_in_parts, merged, overlap, whole_ps

_ALIGNMENT_TAGS = 2_000_000
_LEAST_PART_BYTES = 4_000_000


@dataclass(frozen=True, eq=False)
class FileCounts:
    """The counts of one file, with the window and the delays that were used.

    Attributes
    ----------
    tally : Tally
    shifted : Tally or None
        The same with the channels shifted apart, whose pairs are the accidentals.
    first_ps, last_ps : int or None
        The earliest and the latest tag.
    readings : tuple of str
        The format, the columns and the unit with which each file was read.
    """

    path: str
    window_ps: int
    delays_ps: dict[int, int]
    tally: Tally
    shifted: Tally | None
    first_ps: int | None
    last_ps: int | None
    warnings: tuple[str, ...]
    readings: tuple[str, ...] = ()

    @property
    def duration_s(self) -> float:
        """The time from the first tag to the last."""
        return ((self.last_ps or 0) - (self.first_ps or 0)) / 1e12

    __repr__ = brief_repr


class _Stream:
    """The tags of one file, or of several as one."""

    def __init__(
        self, paths: Sequence[PathLike], reading: ReadOptions, channel_offset: int
    ) -> None:
        self.name = " + ".join(map(str, paths))
        self.sources = [open_tags(path, reading) for path in paths]
        self._paths, self._channel_offset = paths, channel_offset

    def tags(self) -> Iterator[Tags]:
        streams = [source.tags(WHOLE) for source in self.sources]
        if len(streams) == 1:
            return streams[0]
        return merged(list(zip(map(str, self._paths), streams, strict=True)), self._channel_offset)

    def align(self) -> Alignment:
        chunks, total = [(np.zeros(0, np.int64), np.zeros(0, np.uint8))], 0
        for chunk in self.tags():
            chunks.append(chunk)
            if (total := total + len(chunk[0])) >= _ALIGNMENT_TAGS:
                break
        times, channels = (np.concatenate(parts) for parts in zip(*chunks, strict=True))
        return find_delays(times, channels, range_ps=200_000)

    def count(
        self, window_ps: int, delays_ps: Mapping[int, int], disorder_ps: int, threads: int
    ) -> tuple[Tally, tuple[int, int] | None]:
        """Return the counts, and the times of the first and the last tag."""
        new = partial(PatternCounter, window_ps, delays_ps=delays_ps, max_disorder_ps=disorder_ps)
        counter, (source, *others) = new(), self.sources
        threads = min(threads, Path(self._paths[0]).stat().st_size // _LEAST_PART_BYTES)
        if threads > 1 and source.divisible and not others:
            parts = [source.tags(Part(number, threads)) for number in range(threads)]
            reach_ps = window_ps + max([0, *delays_ps.values()]) - min([0, *delays_ps.values()])
            if counted := count_in_parts(parts, new, reach_ps):
                return counted
        for times, channels in self.tags():
            try:
                counter.feed(times, channels)
            except InputError as error:
                advice = "; see --max-disorder" * ("out of order" in str(error))
                raise InputError(f"{self.name}: {error}{advice}") from None
        return counter.finish(), counter.span_ps


def _count_stream(
    paths: Sequence[PathLike],
    window_ps: int | None,
    delays_ps: Mapping[int, int],
    align: bool,
    shift_ps: int | None,
    disorder_ps: int,
    reading: ReadOptions,
    channel_offset: int,
    threads: int,
) -> FileCounts:
    # A worker's warnings would not reach the caller, so they travel with the counts.
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", LabDriverWarning)
        stream = _Stream(paths, reading, channel_offset)
        name, remarks, delays = stream.name, [], dict(delays_ps)
        if align or window_ps is None:
            found = stream.align()
            delays = (found.delays_ps if align else {}) | delays
            window_ps = found.window_ps if window_ps is None else window_ps
            if found.unaligned:
                remarks.append(f"{name}: no peak shows the delay of channels {found.unaligned}")
        if window_ps is None:
            raise InputError(f"{name}: no peak of coincidences suggests a window; give --window")
        (tally, span), shifted = stream.count(window_ps, delays, disorder_ps, threads), None
        if shift_ps:
            whole_ps(shift_ps, "the shift", 2 * window_ps + 1)
            apart = {c: k * shift_ps + delays.get(c, 0) for k, c in enumerate(tally.channels)}
            shifted = stream.count(window_ps, apart, disorder_ps, threads)[0]
    remarks += dict.fromkeys(str(warning.message) for warning in caught)
    if absent := sorted(set(delays_ps) - set(tally.channels)):
        remarks.append(f"{name}: a delay is given for channel {absent[0]}, which has no tags")
    if len(paths) > 1 and not tally.pairs.any():
        remarks.append(f"{name}: no pairs; merged files must share a clock, and its zero")
    first, last = span or (None, None)
    readings = tuple(source.reading for source in stream.sources)
    return FileCounts(
        name, window_ps, delays, tally, shifted, first, last, tuple(remarks), readings
    )


def _with_advice_to_merge(found: list[FileCounts]) -> list[FileCounts]:
    """Warn of files that look like several taggers on one clock."""
    first = found[0]
    for other in found[1:]:
        spans = [(each.first_ps or 0, each.last_ps or 0) for each in (first, other)]
        if overlap(*spans) and not set(first.tally.channels) & set(other.tally.channels):
            advice = (
                f"{first.path} and {other.path} cover the same time with different channels, but "
                "each file was counted by itself; --merge counts the pairs between them"
            )
            return [replace(first, warnings=(*first.warnings, advice)), *found[1:]]
    return found


def count_files(
    paths: Sequence[PathLike],
    window_ps: int | None,
    *,
    delays_ps: Mapping[int, int] | None = None,
    align: bool = False,
    shift_ps: int | None = None,
    max_disorder_ps: int = MAX_DISORDER_PS,
    reading: ReadOptions = DEFAULTS,
    executor: Executor | None = None,
    scheduler: str | None = None,
    workers: int | None = None,
    progress: Progress | None = None,
    merge: bool = False,
    channel_offset: int = 0,
) -> list[FileCounts]:
    """Count each file of time tags by itself, or all as one stream.

    Several files are counted side by side, and a single large one in parts, on all cores.

    Parameters
    ----------
    paths : sequence of path
    window_ps : int or None
        None takes the window that the width of the coincidence peaks suggests.
    delays_ps : mapping, optional
        Added to the tags of a channel.
    align : bool
        Find the other channels' delays, up to 200 ns apart.
    shift_ps : int, optional
        Also count with the channels shifted apart by multiples of this, for the accidentals.
    max_disorder_ps : int
        How far out of order a tag may be.
    reading : ReadOptions
    executor, scheduler, workers, progress : optional
        As for `lab_driver.study.run_study`.
    merge : bool
        The files share a clock, and are counted as one stream. The result then has one entry.
    channel_offset : int
        With ``merge``, added once to the second file's channels, twice to the third's, and so on.

    Returns
    -------
    list of FileCounts
        One for each file, in order. Its ``tally`` holds the singles, pairs and patterns.

    Examples
    --------
    >>> from pathlib import Path
    >>> _ = Path("tags.csv").write_text("channel,time_ps\\n1,0\\n2,400\\n1,9000\\n")
    >>> count_files(["tags.csv"], window_ps=1000)[0].tally.pairs.tolist()
    [[0, 1], [1, 0]]
    """
    if shift_ps is not None:
        whole_ps(shift_ps, "the shift", 2 * (window_ps or 0) + 1)
    if scheduler or executor:
        # Their workers stand in another folder.
        paths = [Path(path).absolute() for path in paths]
    if channel_offset and not merge:
        raise InputError("--channel-offset tells merged files apart, so it needs --merge")
    if abs(channel_offset) >= 1 << 15:
        raise InputError(f"--channel-offset {channel_offset} is beyond ±32767")
    streams = [list(paths)] if merge and paths else [[path] for path in paths]
    cores = workers or local_cores()
    work = partial(
        _count_stream, window_ps=window_ps, delays_ps=dict(delays_ps or {}), align=align,
        shift_ps=shift_ps, disorder_ps=max_disorder_ps, reading=reading,
        channel_offset=channel_offset,
        threads=1 if scheduler or executor else cores // max(len(streams), 1),
    )  # fmt: skip
    found: list[FileCounts] = []
    processes = min(cores, max(len(streams), 1))
    with open_executor(executor, scheduler=scheduler, workers=processes) as pool:
        for stream, counts in zip(streams, ordered_map(pool, work, streams), strict=True):
            found.append(counts)
            for path, text in zip(stream, counts.readings, strict=True):
                tell(path, text)
            if progress and len(streams) > 1:
                progress("counting", len(found), len(streams))
    return _with_advice_to_merge(found) if found else found
