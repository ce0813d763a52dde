"""The compiled loops of the counter. Channels are numbered 0 to 63 here, and a pattern is a mask.

The hot loops each do one thing, so that they vectorize and no load waits for a store. Their indices
are unsigned, which spares Numba's test for negative ones.
"""

import numba
import numpy as np
from numba import uint64
from numba.cpython.unsafe.numbers import trailing_zeros
from numpy.typing import NDArray

Times = NDArray[np.int64]
Slots = NDArray[np.uint8]
Masks = NDArray[np.uint64]

UNKNOWN, IGNORED = 255, 254
_CROWD = 96

_compiled = numba.njit(cache=True, nogil=True, no_cfunc_wrapper=True)


@_compiled
def copy_in(
    times: Times,
    codes: NDArray[np.integer],
    slot_of: Slots,
    delays: Times,
    held: Times,
    slots: Slots,
) -> tuple[int, int, bool]:
    """Copy tags, delayed. Return the highest slot, the steps back, and if any is delayed."""
    highest, backward, delayed = np.uint8(0), 0, False
    for tag in range(len(times)):
        slots[tag] = slot_of[codes[tag]]
    for tag in range(len(times)):
        highest = max(highest, slots[tag])
    for slot in range(len(delays)):
        delayed |= delays[slot] != 0
    held[0] = times[0]
    for tag in range(len(times) - 1):
        held[tag + 1] = times[tag + 1]
        backward += times[tag + 1] < times[tag]
    for tag in range(len(times) if delayed else 0):
        held[tag] += delays[slots[tag] & np.uint8(63)]
    return int(highest), backward, delayed


@_compiled
def put_in_order(held: Times, slots: Slots, start: int, swaps: int) -> bool:
    """Sort by insertion from ``start`` on. Give up, and return False, after so many swaps."""
    one = uint64(1)
    for tag in range(max(start, 1), len(held)):
        place = uint64(tag)
        time = held[place]
        if time < held[place - one]:
            slot = slots[place]
            while place and held[place - one] > time:
                held[place], slots[place] = held[place - one], slots[place - one]
                place -= one
                swaps -= 1
            held[place], slots[place] = time, slot
            if swaps < 0:
                return False
    return True


@_compiled
def count_singles(words: NDArray[np.uint64], neighbours: NDArray[np.int64]) -> None:
    """Count slots two at a time, eight to a word."""
    low, high = uint64(0x003F003F003F003F), uint64(0x0FC00FC00FC00FC0)
    for index in range(len(words)):
        word = (words[index] & low) | ((words[index] >> uint64(2)) & high)
        for shift in range(0, 64, 16):
            neighbours[(word >> uint64(shift)) & uint64(0xFFF)] += 1


@_compiled
def find_close(held: Times, ready: int, window: int, flags: Slots, words: Masks) -> None:
    """Set a bit of ``words``, which shares its memory with ``flags``, for each followed tag."""
    known = max(min(ready, len(held) - 1), 0)
    for tag in range(known):
        flags[tag] = held[tag + 1] - held[tag] <= window
    for tag in range(known, (ready // 64 + 2) * 64):
        flags[tag] = 0
    for group in range(ready // 64 + 2):
        bits = uint64(0)
        for part in range(8):
            gathered = words[uint64(8 * group + part)] * uint64(0x0102040810204080)
            bits |= (gathered >> uint64(56)) << uint64(8 * part)
        words[group] = bits


@_compiled
def count_couples(slots: Slots, ready: int, close: Masks, couples: Times) -> None:
    """Count the two tags that stand apart from all others, and clear their bits."""
    one, top, before = uint64(1), uint64(63), uint64(1)
    # The first and the last tag may have neighbours in other blocks.
    beyond = one << uint64(ready % 64)
    close[ready // 64] |= beyond
    for group in range(ready // 64 + 1):
        bits = close[group]
        apart = bits & ~((bits << one) | before | (bits >> one) | (close[group + 1] << top))
        apart &= ~beyond if group == ready // 64 else ~uint64(0)
        close[group], before = bits ^ apart, bits >> top
        while apart:
            tag = uint64(64 * group) + uint64(trailing_zeros(apart))
            apart &= apart - one
            couples[uint64(slots[tag]), uint64(slots[tag + one])] += 1
    close[ready // 64] &= ~beyond


@_compiled
def count_crowds(
    held: Times,
    slots: Slots,
    close: Masks,
    window: int,
    closed: int,
    pairs: Times,
    joined: Times,
    masks: Masks,
) -> tuple[int, int]:
    """Count every other tag with a follower; return the masks written, and the last window's end.

    Lone tags cost nothing here: they are the singles less those that ``joined`` a window.
    """
    size, one = uint64(len(held)), uint64(1)
    written, ahead, tail, head = uint64(0), np.zeros(64, np.int64), uint64(0), uint64(0)
    for group in range(len(close)):
        bits = close[group]
        while bits:
            first = uint64(64 * group) + uint64(trailing_zeros(bits))
            bits &= bits - one
            end, slot, opens = held[first] + window, slots[first], held[first] > closed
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
                    other = slots[later]
                    pairs[slot, other] += 1
                    joined[other] += opens
                    mask |= one << uint64(other)
                    later += one
            if opens:
                joined[slot] += 1
                closed, masks[written] = end, mask
                written += one
    return np.int64(written), closed  # type: ignore[return-value]


@_compiled
def merge(masks: Masks, counts: Times, fresh: Masks, merged: Masks, totals: Times) -> int:
    """Merge sorted masks with counts and sorted masks without; return how many are distinct."""
    old = new = distinct = 0
    while old < len(masks) or new < len(fresh):
        if new == len(fresh) or (old < len(masks) and masks[old] <= fresh[new]):
            mask, count = masks[old], counts[old]
            old += 1
        else:
            mask, count = fresh[new], 1
            new += 1
        distinct += distinct == 0 or merged[distinct - 1] != mask
        merged[distinct - 1] = mask
        totals[distinct - 1] += count
    return distinct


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
