"""Counting files of time tags."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from lab_driver._brief import brief_repr
from lab_driver._parallel import local_cores, open_executor, ordered_map
from lab_driver._types import Progress
from lab_driver.errors import InputError, LabDriverWarning
from lab_driver.formats import ReadOptions, read_tags
from lab_driver.formats._internal import DEFAULTS, PathLike
from lab_driver.timetags import Alignment, PatternCounter, Tally, find_delays
from lab_driver.timetags._internal import MAX_DISORDER_PS, whole_ps

_ALIGNMENT_TAGS = 2_000_000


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
    """

    path: str
    window_ps: int
    delays_ps: dict[int, int]
    tally: Tally
    shifted: Tally | None
    first_ps: int | None
    last_ps: int | None
    warnings: tuple[str, ...]

    __repr__ = brief_repr


def _align(path: PathLike, reading: ReadOptions) -> Alignment:
    chunks, total = [(np.zeros(0, np.int64), np.zeros(0, np.uint8))], 0
    for chunk in read_tags(path, options=reading):
        chunks.append(chunk)
        if (total := total + len(chunk[0])) >= _ALIGNMENT_TAGS:
            break
    times, channels = (np.concatenate(parts) for parts in zip(*chunks, strict=True))
    return find_delays(times, channels, range_ps=200_000)


def _count_file(
    path: PathLike,
    window_ps: int | None,
    delays_ps: Mapping[int, int],
    align: bool,
    shift_ps: int | None,
    disorder_ps: int,
    reading: ReadOptions,
) -> FileCounts:
    def run(delays: Mapping[int, int]) -> tuple[Tally, list[int]]:
        counter = PatternCounter(window, delays_ps=delays, max_disorder_ps=disorder_ps)
        ends: list[int] = []
        for times, channels in read_tags(path, options=reading):
            try:
                counter.feed(times, channels)
            except InputError as error:
                advice = "; see --max-disorder" * ("out of order" in str(error))
                raise InputError(f"{path}: {error}{advice}") from None
            if len(times):
                ends = [min([int(times.min()), *ends]), max([int(times.max()), *ends])]
        return counter.finish(), ends

    # A worker's warnings would not reach the caller, so they travel with the counts.
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", LabDriverWarning)
        remarks, delays = [], dict(delays_ps)
        if align or window_ps is None:
            found = _align(path, reading)
            delays = (found.delays_ps if align else {}) | delays
            window_ps = found.window_ps if window_ps is None else window_ps
            if found.unaligned:
                remarks.append(f"{path}: no peak shows the delay of channels {found.unaligned}")
        if window_ps is None:
            raise InputError(f"{path}: no peak of coincidences suggests a window; give --window")
        window = window_ps
        (tally, ends), shifted = run(delays), None
        if shift_ps:
            shifted = run(
                {c: k * shift_ps + delays.get(c, 0) for k, c in enumerate(tally.channels)}
            )[0]
    remarks += dict.fromkeys(str(warning.message) for warning in caught)
    first, last = ends or (None, None)
    return FileCounts(str(path), window, delays, tally, shifted, first, last, tuple(remarks))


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
) -> list[FileCounts]:
    """Count each file of time tags by itself, several at a time.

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
    """
    if shift_ps is not None:
        whole_ps(shift_ps, "the shift", 2 * (window_ps or 0) + 1)
    if scheduler or executor:
        # Their workers stand in another folder.
        paths = [Path(path).absolute() for path in paths]
    work = partial(
        _count_file, window_ps=window_ps, delays_ps=dict(delays_ps or {}), align=align,
        shift_ps=shift_ps, disorder_ps=max_disorder_ps, reading=reading,
    )  # fmt: skip
    workers = workers or max(min(len(paths), local_cores()), 1)
    found = []
    with open_executor(executor, scheduler=scheduler, workers=workers) as pool:
        for counts in ordered_map(pool, work, paths):
            found.append(counts)
            if progress and len(paths) > 1:
                progress("counting", len(found), len(paths))
    return found
