"""PicoQuant's 32-bit records. The sync input is channel 0, and the others count from 1."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from lab_driver._native import Bytes, Integers, Words, kernel
from lab_driver.errors import InputError
from lab_driver.formats._picoquant import HYDRAHARP_1, LATER, PICOHARP, read_header
from lab_driver.formats._tag_records import Part, Tags, TagSource, records, warn_cut_short
from lab_driver.formats._text import PathLike, warn

_NO_PHOTON = 255
_MOST_TICKS = 2**62
_RUN = 64


class _Layout(NamedTuple):
    """A record is an overflow if its ``overflow_bits`` are ``overflow``.

    The clock has then gone round as often as ``count_bits`` say, or once if they say 0.
    """

    overflow_bits: int
    overflow: int
    count_bits: int
    ticks_per_round: int
    tick_bits: int
    delay_shift: int = 0
    delay_bits: int = 0


_TOP = 0xFE000000
_LAYOUTS = {
    (PICOHARP, 2): _Layout(0xF000000F, 0xF0000000, 0, 210698240, 0x0FFFFFFF),
    (PICOHARP, 3): _Layout(0xFFFF0000, 0xF0000000, 0, 1 << 16, 0xFFFF, 16, 0xFFF),
    (HYDRAHARP_1, 2): _Layout(_TOP, _TOP, 0, 33552000, 0x01FFFFFF),
    (HYDRAHARP_1, 3): _Layout(_TOP, _TOP, 0, 1 << 10, 0x3FF, 10, 0x7FFF),
    (LATER, 2): _Layout(_TOP, _TOP, 0x01FFFFFF, 1 << 25, 0x01FFFFFF),
    (LATER, 3): _Layout(_TOP, _TOP, 0x3FF, 1 << 10, 0x3FF, 10, 0x7FFF),
}


def _channels(family: str, mode: int) -> Bytes:
    """Return the channel for each value of a record's highest seven bits."""
    top = np.arange(128)
    if family == PICOHARP:
        return np.where(top >> 3 == 15, _NO_PHOTON, top >> 3).astype(np.uint8)
    special = np.where((top == 64) & (mode == 2), 0, _NO_PHOTON)
    return np.where(top < 64, top + 1, special).astype(np.uint8)


@kernel
def _rounds(words: Words, size: int, overflow_bits: int, overflow: int, count_bits: int) -> int:
    """Return how often the clock goes round in these records."""
    total = 0
    for place in range(size):
        count = words[place] & count_bits
        total += (count + (count == 0)) * (words[place] & overflow_bits == overflow)
    return total


@kernel
def _decode(
    words: Words,
    size: int,
    overflow_bits: int,
    overflow: int,
    count_bits: int,
    ticks_per_round: int,
    tick_bits: int,
    delay_shift: int,
    delay_bits: int,
    input_shift: int,
    first_special: int,
    channel_of: Bytes,
    tick_ps: int,
    tick_fraction: float,
    delay_ps: float,
    rounds: int,
    times: Integers,
    channels: Bytes,
) -> int:
    """Write each photon's time and channel, and return how many there are.

    A record below ``first_special`` is a photon, with its input's number from ``input_shift`` up.
    """
    photons, start = 0, rounds * ticks_per_round
    whole_ps = (delay_bits == 0) & (tick_fraction == 0)
    place = 0
    while place < size:
        end, top = place + _RUN if place + _RUN < size else size, np.uint32(0)
        if whole_ps:
            for step in range(end - place):
                top = words[place + step] if words[place + step] > top else top
            # At a high rate most runs hold only photons, and are decoded without a branch.
            if top < first_special:
                for step in range(end - place):
                    times[photons + step] = (start + (words[place + step] & tick_bits)) * tick_ps
                for step in range(end - place):
                    channels[photons + step] = (words[place + step] >> input_shift) + channel_of[0]
                place, photons = end, photons + end - place
        while place < end:
            word = np.int64(words[place])
            channel = channel_of[word >> 25]
            if channel != _NO_PHOTON:
                ticks = start + (word & tick_bits)
                times[photons], channels[photons] = ticks * tick_ps, channel
                if not whole_ps:
                    delay = (word >> delay_shift & delay_bits) * delay_ps
                    times[photons] += np.int64(ticks * tick_fraction) + np.int64(delay)
                photons += 1
            elif word & overflow_bits == overflow:
                count = word & count_bits
                start += (count + (count == 0)) * ticks_per_round
            place += 1
    return photons


def open_picoquant(path: PathLike, tick_ps: float | None = None) -> TagSource:
    """Open a file of T2 or T3 records. ``tick_ps`` replaces the tick, or the sync period."""
    header = read_header(path)
    present = (Path(path).stat().st_size - header.offset) // 4
    if not header.records >= 0 or 0 < header.records < present:
        raise InputError(
            f"{path}: the header contradicts the file: it counts {header.records} records, "
            f"but there are {present}"
        )
    if header.records != present:
        warn_cut_short(path, f"its header counts {header.records} records, and it holds {present}")
    # Seconds as floats do not hold a whole number of ps exactly.
    stated, delay_ps = (float(f"{each:.15g}") for each in (header.tick_ps, header.delay_ps))
    if header.mode == 2:
        stated = float(f"{stated:.7g}")
    what = "tick" if header.mode == 2 else "sync period"
    if tick_ps and tick_ps != stated:
        warn(f"{path}: its {what} is {stated:.9g} ps, and taken as {tick_ps:.9g} ps as you asked")
    tick, delay_ps = tick_ps or stated, float(f"{delay_ps:.7g}")
    layout, channel_of = _LAYOUTS[header.family, header.mode], _channels(header.family, header.mode)
    inputs = (28, 15 << 28) if header.family == PICOHARP else (25, 64 << 25)
    reading = f"PicoQuant {header.name} in T{header.mode} mode, with a {what} of {tick:.9g} ps"
    if header.mode == 3:
        reading += f" and delays in steps of {delay_ps:g} ps"
        _check_delays(path, header.offset, layout, channel_of, delay_ps, tick)
    locks, rounds_in = dict[Part, threading.Lock](), dict[Part, int]()

    def rounds_before(part: Part) -> int:
        # Counted backwards, so that the parts' threads share the work.
        earlier = [Part(number, part.of) for number in range(part.number)][::-1]
        for each in earlier:
            with locks.setdefault(each, threading.Lock()):
                if each not in rounds_in:
                    chunks = records(path, "<u4", header.offset, each)
                    rounds_in[each] = sum(_rounds(w, len(w), *layout[:3]) for w in chunks)
        return sum(rounds_in[each] for each in earlier)

    def tags(part: Part) -> Iterator[Tags]:
        rounds = rounds_before(part)
        for words in records(path, "<u4", header.offset, part):
            after = rounds + _rounds(words, len(words), *layout[:3])
            if (after + 2) * layout.ticks_per_round * max(tick, 1) >= _MOST_TICKS:
                raise InputError(f"{path}: its overflows add up to over 2^62 ps; it is damaged")
            times, channels = np.empty(len(words), np.int64), np.empty(len(words), np.uint8)
            photons = _decode(
                words, len(words), *layout, *inputs, channel_of, int(tick), tick % 1, delay_ps,
                rounds, times, channels,
            )  # fmt: skip
            rounds = after
            yield times[:photons], channels[:photons]

    return TagSource(reading, tags)


def _check_delays(
    path: PathLike, offset: int, layout: _Layout, channel_of: Bytes, step_ps: float, period: float
) -> None:
    with Path(path).open("rb") as file:
        words = np.fromfile(file, "<u4", 10_000, offset=offset)
    photons = words[channel_of[words >> 25] != _NO_PHOTON]
    delays_ps = (photons >> layout.delay_shift & layout.delay_bits) * step_ps
    if len(photons) and np.mean(delays_ps > 2 * period) > 0.1:
        warn(
            f"{path}: photons come up to {delays_ps.max() / 1e3:.4g} ns after their sync pulse, "
            f"but the pulses are {period / 1e3:.4g} ns apart; if that period is wrong, so are the "
            "duration and the accidental pairs: give the true one with --tick"
        )
