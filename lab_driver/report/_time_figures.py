"""Figures of what changes: the scan in hand, the count rates, and a device from day to day."""

from collections.abc import Sequence
from datetime import datetime

import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from lab_driver._types import Floats
from lab_driver.characterization import Scan
from lab_driver.report._drawing import ALARM, DATA, QUIET, figure_of, panel

_MOST_CURVES = 6


def draw_scan(scan: Scan, title: str, axes: Axes | None = None) -> Figure:
    """Return a figure of a scan's brightest curves as they were counted, with Poisson errors."""
    axes = axes or panel()[1]
    axes.set(xlabel="delay (fs)", ylabel="coincidences a second")
    axes.set_title(title, y=1.0, size=11)
    order = np.argsort(scan.delay_fs)
    seconds = np.ones(len(order)) if scan.duration_s is None else scan.duration_s[order]
    for curve in np.argsort(-np.nansum(scan.counts, axis=1))[:_MOST_CURVES]:
        counts, label = scan.counts[curve, order], ",".join(map(str, scan.outputs[curve] + 1))
        rate, error = counts / seconds, np.sqrt(counts) / seconds
        axes.errorbar(scan.delay_fs[order], rate, error, fmt=".-", linewidth=0.8, label=label)
    axes.set_ylim(0, 1.35 * axes.get_ylim()[1])
    style = {"columnspacing": 0.8, "handlelength": 1, "handletextpad": 0.3, "frameon": False}
    axes.legend(title="outputs", ncols=6, fontsize=8, title_fontsize=8, loc="upper center", **style)
    return figure_of(axes)


def draw_history(seconds: Floats, rate_hz: Floats, name: str) -> Figure:
    """Return a figure of a rate against the time before its last value."""
    figure, axes = panel(xlabel="time (s)", ylabel=f"{name} a second", title=f"recent {name}")
    axes.plot(seconds - seconds[-1], rate_hz, ".-", color=DATA, linewidth=0.8, markersize=3)
    axes.set_ylim(0, 1.1 * max(rate_hz.max(), 1.0))
    axes.ticklabel_format(axis="y", scilimits=(-3, 5))
    return figure


def draw_drift(
    dates: Sequence[datetime], distance: Floats, noise: Floats, differs: Sequence[bool], origin: str
) -> Figure:
    """Return a figure of each run's distance from a reference, beside what its errors explain."""
    figure, axes = panel(6.4, 3.8, ylabel="Frobenius distance")
    axes.set_title(f"drift from {origin}", y=1.0, size=11, parse_math=False)
    when, beyond = np.array([date.replace(tzinfo=None) for date in dates]), np.array(differs)
    axes.plot(when, noise, "_--", color=QUIET, label="expected from the errors alone")
    for chosen, style, colour, label in (
        (~beyond, "o", DATA, "within the error bars"),
        (beyond, "s", ALARM, "differs"),
    ):
        if chosen.any():
            axes.plot(when[chosen], distance[chosen], style, color=colour, label=label)
    locator = AutoDateLocator(minticks=2, maxticks=7)
    axes.xaxis.set(major_locator=locator, major_formatter=ConciseDateFormatter(locator))
    axes.set_ylim(0, None)
    axes.legend(frameon=False, fontsize=9)
    return figure
