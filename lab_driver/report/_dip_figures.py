"""Figures of dips and spectra."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lab_driver._types import Floats
from lab_driver.characterization import DipFit, Result
from lab_driver.optics import Spectrum
from lab_driver.report._dips import Curve, Dips
from lab_driver.report._drawing import ALARM, DATA, FIT, QUIET, figure_of, panel
from lab_driver.report._errors import concise

LARGEST_SHOWN_ERROR = 0.15
_MOST_WITH_BARS = 600
_FAR_SIGMAS = 4.0


def shown_dips(dips: Dips) -> Any:
    """Return which visibilities to plot: those too faint to mean much would hide the others."""
    known = np.isfinite(dips.measured) & np.isfinite(dips.fitted)
    clear = known & ~(dips.sigma > LARGEST_SHOWN_ERROR)
    return clear if clear.any() else known


def draw_visibilities(dips: Dips, axes: Axes | None = None) -> Figure:
    """Return a figure of each measured visibility against the fitted one."""
    axes, shown = axes or panel(4.4, 3.7)[1], shown_dips(dips)
    axes.set(xlabel="fitted", ylabel="measured")
    axes.set_title("visibility", y=1.0, size=11)
    axes.plot([-1, 1], [-1, 1], color=QUIET, linewidth=0.8)
    far = np.abs(dips.measured - dips.fitted) > _FAR_SIGMAS * dips.sigma
    for chosen, colour, label in ((shown & ~far, DATA, None), (shown & far, ALARM, "over 4σ off")):
        x, y, sigma = dips.fitted[chosen], dips.measured[chosen], dips.sigma[chosen]
        if shown.sum() > _MOST_WITH_BARS:
            alpha = float(np.clip(3000 / max(len(x), 1), 0.05, 1))
            axes.plot(x, y, ".", color=colour, ms=1.5, alpha=alpha, label=label, rasterized=True)
        elif chosen.any():
            axes.errorbar(x, y, np.nan_to_num(sigma), fmt=".", color=colour, lw=0.7, label=label)
    if (shown & far).any():
        # Without its frame, the key would pass for one more point.
        axes.legend(fontsize=9, loc="upper left")
    return figure_of(axes)


def visibility_in_words(dips: Dips, dip: int) -> str:
    """Return a dip's measured visibility with its error, and the fitted one to as many digits."""
    if not (np.isfinite(dips.measured[dip]) and dips.sigma[dip] < 1):
        return "too few counts for a visibility"
    measured, fitted = (concise(v[dip], dips.sigma[dip]) for v in (dips.measured, dips.fitted))
    return f"V = {measured}, fit {fitted.partition('(')[0]}".replace("-", "−")


def draw_curves(result: Result, dips: Dips, chosen: Sequence[int]) -> Figure:
    """Return a figure of some dips against delay, three to a row."""
    columns, rows = min(len(chosen), 3), -(-len(chosen) // 3)
    figure = Figure(figsize=(3.3 * columns, 2.6 * rows), layout="constrained")
    for place, dip in enumerate(chosen, 1):
        curve = Curve.of(result.fits[dips.scan[dip]], dips.curve[dip])
        axes = figure.add_subplot(rows, columns, place, xlabel="delay (fs)", ylabel="coincidences")
        axes.errorbar(curve.delay_fs, curve.counts, curve.error, fmt=".", color=DATA, lw=0.7)
        axes.plot(*_smoothed(curve), color=FIT)
        axes.set_title(f"{curve.title}\n{visibility_in_words(dips, dip)}", size=9)
        axes.set_ylim(0, None)
    return figure


def _smoothed(curve: Curve) -> tuple[Floats, Floats]:
    """Return the fit, which is known only at the points, as a spline if they are evenly spread."""
    from scipy.interpolate import CubicSpline

    steps = np.diff(curve.delay_fs)
    if len(steps) < 10 or steps.min() <= 0.5 * steps.max():
        return curve.delay_fs, curve.fit
    delay_fs = np.linspace(curve.delay_fs[0], curve.delay_fs[-1], 300)
    return delay_fs, CubicSpline(curve.delay_fs, curve.fit)(delay_fs)


def draw_dip(position: Floats, counts: Floats, fit: DipFit, unit: str | None) -> Figure:
    """Return a figure of one scan with its fit. Points that the fit left out are crosses."""
    figure, axes = panel(6.0, 4.0, ylabel="coincidences")
    axes.set_xlabel(f"position ({unit or 'unit unknown'})", parse_math=False)
    axes.set_title(f"V = {fit.visibility}, width {fit.fwhm}", y=1.0, size=11)
    left_out = np.isin(np.arange(len(counts)), fit.dropouts)
    x, y = position[~left_out], counts[~left_out]
    axes.errorbar(x, y, np.sqrt(y), fmt=".", color=DATA, linewidth=0.7)
    axes.plot(position[left_out], counts[left_out], "x", color=ALARM, clip_on=not left_out.any())
    if fit.line is not None:
        axes.plot(*fit.line, color=FIT, zorder=3)
    axes.set_ylim(0, None)
    return figure


def draw_spectra(spectra: Sequence[Spectrum]) -> Figure:
    """Return a figure of spectra about their lines, each scaled to a peak of 1."""
    figure, axes = panel(4.4, 3.7, xlabel="wavelength (nm)", ylabel="intensity", title="spectrum")
    low = min(each.centre_nm - 2.5 * each.fwhm_nm for each in spectra)
    high = max(each.centre_nm + 2.5 * each.fwhm_nm for each in spectra)
    for number, each in enumerate(spectra, 1):
        near = (low <= each.wavelength_nm) & (each.wavelength_nm <= high)
        label = f"{number}: " * (len(spectra) > 1)
        label += f"{each.centre_nm:.2f} nm, {each.fwhm_nm:.3g} nm wide"
        values = each.intensity[near] / (each.intensity[near].max(initial=0) or 1)
        axes.plot(each.wavelength_nm[near], values, linewidth=1, label=label)
    if len(spectra) <= 4:
        axes.set_ylim(None, 1.1 + 0.1 * len(spectra))
        axes.legend(frameon=False, fontsize=9, loc="upper left")
    axes.ticklabel_format(useOffset=False)
    return figure
