"""The compiled loops of the counter. Channels are numbered 0 to 63 here, and a pattern is a mask.

Indices are unsigned in the hot loops, which spares Numba's test for negative ones.
"""

import numba
import numpy as np
from numba import uint64
from numpy.typing import NDArray

Times = NDArray[np.int64]
Slots = NDArray[np.uint8]
Masks = NDArray[np.uint64]

UNKNOWN, IGNORED = 255, 254
DONE, NEW_CHANNEL, TOO_LATE, OUT_OF_RANGE, TANGLED = range(5)
LATEST_PS = 2**62
_CROWD = 96

_compiled = numba.njit(cache=True, nogil=True, no_cfunc_wrapper=True)


@_compiled
def take_in(
    times: Times,
    codes: NDArray[np.integer],
    slot_of: Slots,
    delays: Times,
    disorder: int,
    state: Times,
    held: Times,
    slots: Slots,
    singles: Times,
    swaps: int,
) -> tuple[int, int]:
    """Add tags to the sorted ones that are held; return how many were read, and why no more.

    ``state`` is the number held and the latest time seen. With ``swaps`` below 0 nothing is sorted.
    """
    size, latest, reason, read = uint64(state[0]), state[1], DONE, len(times)
    newest = held[size - uint64(1)] if size and swaps >= 0 else -2 * LATEST_PS + 1
    sort = swaps >= 0
    for tag in range(len(times)):
        time, slot = times[uint64(tag)], slot_of[codes[uint64(tag)]]
        if slot >= IGNORED or time < latest - disorder or abs(time >> 1) >= LATEST_PS >> 1:
            if slot == IGNORED:
                continue
            too_late = TOO_LATE if abs(time >> 1) < LATEST_PS >> 1 else OUT_OF_RANGE
            reason, read = NEW_CHANNEL if slot == UNKNOWN else too_late, tag
            break
        latest = max(latest, time)
        time += delays[slot]
        singles[slot] += 1
        place = size
        size += uint64(1)
        if time >= newest or not sort:
            held[place], slots[place], newest = time, slot, time
            continue
        while place and held[place - uint64(1)] > time:
            held[place], slots[place] = held[place - uint64(1)], slots[place - uint64(1)]
            place -= uint64(1)
            swaps -= 1
        held[place], slots[place] = time, slot
        if swaps < 0:
            reason, read = TANGLED, tag + 1
            break
    state[0], state[1] = size, latest
    return read, reason


@_compiled
def count(
    held: Times,
    slots: Slots,
    ready: int,
    window: int,
    closed: int,
    pairs: Times,
    joined: Times,
    close: NDArray[np.uint32],
    masks: Masks,
) -> tuple[int, int]:
    """Count the first ``ready`` tags; return how many masks came of it, and the last window's end.

    Lone tags, which are most, cost one comparison: they are the singles less the ``joined``.
    """
    size, found, one = uint64(len(held)), uint64(0), uint64(1)
    for tag in range(min(ready, len(held) - 1)):
        close[found] = tag
        found += uint64(held[uint64(tag) + one] - held[uint64(tag)] <= window)
    written, ahead, tail, head = uint64(0), np.zeros(64, np.int64), uint64(0), uint64(0)
    for entry in range(found):
        first = uint64(close[entry])
        end, slot = held[first] + window, slots[first]
        opens = held[first] > closed
        mask = one << uint64(slot)
        if first + uint64(_CROWD) < size and held[first + uint64(_CROWD)] <= end:
            # In a crowded window, keep a running count for each channel.
            while head < size and held[head] <= end:
                ahead[slots[head]] += 1
                head += one
            while tail <= first:
                ahead[slots[tail]] -= 1
                tail += one
            for other in range(64):
                pairs[slot, other] += ahead[other]
                joined[other] += ahead[other] * opens
                mask |= uint64(ahead[other] > 0) << uint64(other)
        else:
            later = first + one
            while later < size and held[later] <= end:
                pairs[slot, slots[later]] += 1
                joined[slots[later]] += opens
                mask |= one << uint64(slots[later])
                later += one
        joined[slot] += opens
        closed = end if opens else closed
        masks[written] = mask
        written += uint64(opens)
    return np.int64(written), closed


@_compiled
def tally(table: Masks, masks: Masks, counts: Masks, step: int) -> int:
    """Add to an open hash table of (mask, count) rows; return how many masks were new.

    ``step`` is 0 to add the first of ``counts`` for every mask.
    """
    last, new = uint64(len(table) - 1), 0
    for entry in range(len(masks)):
        mask = masks[entry]
        mixed = (mask ^ (mask >> uint64(31))) * uint64(0x9E3779B97F4A7C15)
        place = (mixed >> uint64(32)) & last
        while table[place, 0] != mask and table[place, 0] != 0:
            place = (place + uint64(1)) & last
        new += table[place, 0] == 0
        table[place, 0] = mask
        table[place, 1] += counts[entry * step]
    return new


@_compiled
def histograms(times: Times, slots: Slots, bin_ps: int, counts: NDArray[np.int32]) -> None:
    """Add to ``counts[a, b, k]`` each tag of b that follows one of a by k bins."""
    reach = bin_ps * counts.shape[2]
    for first in range(len(times)):
        for later in range(first + 1, len(times)):
            delay = times[later] - times[first]
            if delay >= reach:
                break
            counts[slots[first], slots[later], delay // bin_ps] += 1
