"""The compiled loops of the counter. Channels are slots 0 to 63 here, and a pattern is a mask.

The hot loops each do one thing, so that they vectorize and no load waits for a store. A table with
two slots for its indices is flat, with 64 entries to a row.
"""

import numpy as np
from numpy import uint64

from lab_driver._native import Bits, Bytes, Integers, Shorts, kernel, trailing_zeros

UNKNOWN, IGNORED = 255, 254
BATCH = 1024
_CROWD = 96
_SWEEPS = 3


@kernel
def copy_in(
    times: Integers,
    narrow: Bytes,
    wide: Shorts,
    width: int,
    size: int,
    slot_of: Bytes,
    delays: Integers,
    disorder: int,
    ends: Integers,
    held: Integers,
    slots: Bytes,
    seen: Integers,
) -> int:
    """Copy tags, delayed, up to the first that is too far out of order. Return how many.

    The channels are ``width`` bytes each. ``ends`` holds the earliest time, the latest, and how
    many tags were out of order. ``seen`` counts the slots in four rows of 256, taken in turn.
    """
    earliest, latest, backward, tag = ends[0], ends[1], 0, 0
    if times[0] >= latest - disorder:
        earliest = times[0] if times[0] < earliest else earliest
    while tag < size:
        time = times[tag]
        if time >= latest:
            latest = time
        elif time >= latest - disorder:
            earliest = time if time < earliest else earliest
            backward += 1
        else:
            break
        slot = slot_of[narrow[tag]] if width == 1 else slot_of[wide[tag]]
        held[tag], slots[tag] = time + delays[slot], slot
        seen[256 * (tag & 3) + slot] += 1
        tag += 1
    ends[0], ends[1], ends[2] = earliest, latest, backward
    return tag


@kernel
def exchange_neighbours(held: Integers, slots: Bytes, size: int, keys: Integers) -> int:
    """Put most tags back in order. Their times must lie within 2^56 ps of each other.

    Which neighbours a delay exchanges cannot be foreseen, so sorting by insertion would mispredict
    a branch for each. Here time and slot share a word, and all neighbours are compared at once.
    """
    origin, start = held[0], 0
    while start < size:
        batch = size - start if size - start < BATCH else BATCH
        for tag in range(batch):
            keys[tag] = (held[start + tag] - origin) << 6 | slots[start + tag]
        for sweep in range(2 * _SWEEPS):
            odd = sweep & 1
            for pair in range((batch - odd) >> 1):
                left, right = keys[odd + 2 * pair], keys[odd + 2 * pair + 1]
                keys[odd + 2 * pair] = left if left < right else right
                keys[odd + 2 * pair + 1] = right if left < right else left
        for tag in range(batch):
            held[start + tag] = (keys[tag] >> 6) + origin
            slots[start + tag] = keys[tag] & 63
        start += batch
    return 0


@kernel
def put_in_order(held: Integers, slots: Bytes, start: int, size: int, swaps: int) -> int:
    """Sort by insertion from ``start``, at least 1, on. Give up after so many swaps, with 0."""
    while start < size:
        end, backward = start + 32, 0
        if end <= size:
            for step in range(32):
                backward += held[start + step] < held[start + step - 1]
        else:
            end, backward = size, 1
        while backward and start < end:
            place, time, slot = start, held[start], slots[start]
            while place and held[place - 1] > time:
                held[place], slots[place] = held[place - 1], slots[place - 1]
                place -= 1
            held[place], slots[place] = time, slot
            swaps -= start - place
            start += 1
        if swaps < 0:
            return 0
        start = end
    return 1


@kernel
def count_couples(
    held: Integers,
    slots: Bytes,
    size: int,
    ready: int,
    window: int,
    flags: Bytes,
    close: Bits,
    couples: Integers,
) -> int:
    """Count each two tags that stand apart; leave a bit in ``close`` for any other followed one.

    ``flags`` shares its memory with ``close``.
    """
    known, last = ready if ready < size else size - 1, ready >> 6
    for tag in range(known):
        flags[tag] = held[tag + 1] - held[tag] <= window
    for tag in range(known, (last + 2) * 64):
        flags[tag] = 0
    for group in range(last + 2):
        bits = uint64(0)
        for part in range(8):
            gathered = close[8 * group + part] * uint64(0x0102040810204080)
            bits |= (gathered >> uint64(56)) << uint64(8 * part)
        close[group] = bits
    one, top, before = uint64(1), uint64(63), uint64(1)
    # The first and the last tag may have neighbours in other blocks.
    beyond = one << uint64(ready & 63)
    close[last] |= beyond
    for group in range(last + 1):
        bits = close[group]
        apart = bits & ~((bits << one) | before | (bits >> one) | (close[group + 1] << top))
        apart &= ~beyond if group == last else ~uint64(0)
        close[group], before = bits ^ apart, bits >> top
        while apart:
            first = 64 * group + np.int64(trailing_zeros(apart))
            apart &= apart - one
            couples[64 * slots[first] + slots[first + 1]] += 1
    close[last] &= ~beyond
    return 0


@kernel
def count_crowds(
    held: Integers,
    slots: Bytes,
    size: int,
    close: Bits,
    groups: int,
    window: int,
    window_end: Integers,
    pairs: Integers,
    joined: Integers,
    ahead: Integers,
    masks: Bits,
) -> int:
    """Count every other tag with a follower, and return how many masks were written.

    Lone tags cost nothing here: they are the singles less those that ``joined`` a window.
    ``window_end`` carries the last window's end from call to call, and ``ahead`` is 64 zeros.
    """
    one, closed, written, tail, head = uint64(1), window_end[0], 0, 0, 0
    for group in range(groups):
        bits = close[group]
        while bits:
            first = 64 * group + np.int64(trailing_zeros(bits))
            bits &= bits - one
            end, slot, opens = held[first] + window, slots[first], held[first] > closed
            mask = one << uint64(slot)
            if first + _CROWD < size and held[first + _CROWD] <= end:
                # In a crowded window, keep a running count for each channel.
                while head < size and held[head] <= end:
                    ahead[slots[head]] += 1
                    head += 1
                while tail <= first:
                    ahead[slots[tail]] -= 1
                    tail += 1
                for each in range(64):
                    pairs[64 * slot + each] += ahead[each]
                    joined[each] += ahead[each] * opens
                    mask |= uint64(ahead[each] > 0) << uint64(each)
            else:
                later = first + 1
                while later < size and held[later] <= end:
                    other = slots[later]
                    pairs[64 * slot + other] += 1
                    joined[other] += opens
                    mask |= one << uint64(other)
                    later += 1
            if opens:
                joined[slot] += 1
                closed, masks[written] = end, mask
                written += 1
    window_end[0] = closed
    return written


@kernel
def histograms(
    times: Integers, slots: Bytes, size: int, bin_ps: int, bins: int, sides: int, counts: Integers
) -> int:
    """Add to ``counts[a, b, k]`` each tag of b that follows one of a by k bins."""
    for first in range(size):
        later = first + 1
        while later < size and times[later] - times[first] < bin_ps * bins:
            row = sides * slots[first] + slots[later]
            counts[bins * row + (times[later] - times[first]) // bin_ps] += 1
            later += 1
    return 0
