"""What a spectrometer's pixels do to a line: they run hot, saturate, and add an offset.

Every function takes the values in the order of their wavelengths.
"""

from __future__ import annotations

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from lab_driver._types import Floats

Indices = NDArray[np.intp]

_WIDEST_SPIKE = 3
_NARROWEST_LINE = 5
_NEIGHBOURS = 10
_MOST_PIXELS = 100_000  # A longer spectrum is a scan or a transform, and has no pixels.
_FULL_SCALES = [2**bits - 1 for bits in range(10, 21)]


def _runs(flags: NDArray[np.bool_]) -> Indices:
    """Return the start and the end of each stretch of True."""
    return np.flatnonzero(np.diff(flags, prepend=False, append=False)).reshape(-1, 2)


def _noise(values: Floats) -> float:
    """Return the scatter about a smooth curve, unmoved by a few spikes."""
    bends = np.sort(np.abs(np.diff(values, 2)))
    return float(bends[len(bends) * 2 // 3] / np.sqrt(6)) if len(bends) else 0.0


def bad_pixels(values: Floats) -> tuple[Indices, Floats]:
    """Return the pixels that leap away from their neighbours, and what they should have read.

    A narrow spike may be the light itself. So it is a fault only beside or upon a line that
    spans several pixels and stands clear of the noise.
    """
    nothing = np.zeros(0, np.intp), np.zeros(0)
    if not 2 * _NEIGHBOURS <= len(values) <= _MOST_PIXELS:
        return nothing
    around = sliding_window_view(np.pad(values, _WIDEST_SPIKE, "reflect"), 2 * _WIDEST_SPIKE + 1)
    smooth = np.sort(around, axis=1)[:, _WIDEST_SPIKE]
    height, excess = np.ptp(smooth), np.abs(values - smooth)
    if excess.max() <= 0.05 * height or not height:
        return nothing
    bright = _runs(smooth - smooth.min() >= height / 2)
    start, end = bright[np.diff(bright).argmax()]
    noise = _noise(values[start:end])
    if end - start < _NARROWEST_LINE or start == 0 or end == len(values):
        return nothing
    if height < 5 * _noise(values):
        return nothing
    suspects = np.flatnonzero(excess > max(0.05 * height, 7 * noise))
    steps = np.pad(np.abs(np.diff(values)), _NEIGHBOURS, "reflect")
    nearby = np.sort(sliding_window_view(steps, 2 * _NEIGHBOURS)[suspects], axis=1)
    bad = np.zeros(len(values), bool)
    bad[suspects] = excess[suspects] > 6 * nearby[:, -2 * _WIDEST_SPIKE]
    if end - start < 2 * _NARROWEST_LINE:
        bad[start:end] = False  # The sharp tip of a narrow line.
    for first, beyond in _runs(bad):
        bad[first:beyond] = beyond - first <= _WIDEST_SPIKE
    pixels, good = np.flatnonzero(bad), np.flatnonzero(~bad)
    return pixels, np.interp(pixels, good, values[good])


def saturated_pixels(values: Floats) -> Indices:
    """Return the pixels of a top that was cut off. A filter's own flat top is not one."""
    top = values.max()
    clipped = np.flatnonzero(values == top)
    if not 3 <= len(clipped) < len(values):
        return clipped[:0]
    if top in _FULL_SCALES:
        return clipped
    plateaus, share = _runs(values == top), (values - values.min()) / np.ptp(values)
    flank = np.flatnonzero((share > 0.1) & (share < 0.9))
    foot = np.count_nonzero((share > 0.01) & (share <= 0.1))
    # A few counts are often equal by chance, and a drawn filter has straight sides.
    finely_read = np.diff(np.unique(share)).min() < 0.01
    if np.diff(plateaus).max() < 3 or len(flank) < 6 or 4 * foot < len(flank) or not finely_read:
        return clipped[:0]
    # Light bends over towards its top, whereas a clipped line meets it at a corner.
    reach = len(flank) // 12 + 1
    shoulders = np.clip([clipped[0] - 1 - reach, clipped[-1] + 1 + reach], 0, len(values) - 1)
    corner_slope, flank_slope = (1 - share[shoulders].mean()) / (reach + 1), 1.6 / len(flank)
    return clipped if corner_slope > 0.4 * flank_slope and len(clipped) > 2 * reach else clipped[:0]


def flat_floor(values: Floats) -> tuple[float, float, int] | None:
    """Return the level and noise of a flat floor beside the line, and the line's width."""
    bright = np.flatnonzero(values - values.min() >= np.ptp(values) / 2)
    width, rim = int(bright[-1] - bright[0] + 1), max(len(values) // 8, 4)
    index = np.arange(len(values))
    far = (index < bright[0] - width // 2) | (index > bright[-1] + width // 2)
    outer = values[far & ((index < rim) | (index >= len(values) - rim))]
    if len(outer) < 6:
        return None
    level, noise = float(np.mean(outer)), float(np.sqrt(np.mean(np.diff(outer) ** 2) / 2))
    # Wings that still fall, or that ripple, are light.
    return (level, noise, width) if np.std(outer) <= 1.5 * noise + 0.02 * abs(level) else None
