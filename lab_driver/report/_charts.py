"""The geometry of the report's small charts. There may be thousands, so they are plain SVG."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from lab_driver._types import Floats
from lab_driver.characterization import ScanFit
from lab_driver.optics import Spectrum

LEFT, RIGHT = 44, 196
_TOP, _BOTTOM, _RESIDUAL_AXIS, _PIXELS_PER_SIGMA = 18, 92, 114, 4


def _path(x: Floats, y: Floats, step: str) -> str:
    known = np.isfinite(y)
    return "".join(
        step.format(*point) for point in zip(x[known].tolist(), y[known].tolist(), strict=True)
    )


def _line(x: Floats, y: Floats) -> str:
    return "M" + _path(x, y, "{:.1f} {:.1f}L")[:-1]


def _dots(x: Floats, y: Floats) -> str:
    return _path(x, y, "M{:.0f} {:.1f}h0")


def dip_charts(fit: ScanFit) -> list[dict[str, Any]]:
    """Return a chart of each curve: counts and fit at a common exposure, and residuals in σ."""
    order = np.argsort(fit.delay_fs)
    delay_fs, exposure = fit.delay_fs[order], fit.exposure[order]
    x = LEFT + (RIGHT - LEFT) * (delay_fs - delay_fs[0]) / (np.ptp(delay_fs) or 1)
    charts = []
    for outputs, counts, expected in zip(
        fit.outputs, fit.counts[:, order], fit.expected[:, order], strict=True
    ):
        if not np.isfinite(counts).any():
            continue
        residual = (counts - expected) / np.sqrt(expected.clip(0.5))
        top = max(np.nanmax(counts / exposure), np.nanmax(expected / exposure), 1.0)
        height = (_BOTTOM - _TOP) / top / exposure
        charts.append(
            {
                "title": f"outputs {outputs[0] + 1},{outputs[1] + 1}",
                "top": f"{top:.0f}" if top < 1e5 else f"{top:.0e}",
                "ends": (f"{delay_fs[0]:.0f}", f"{delay_fs[-1]:.0f} fs"),
                "counts": _dots(x, _BOTTOM - height * counts),
                "fit": _line(x, _BOTTOM - height * expected),
                "residuals": _dots(x, _RESIDUAL_AXIS - _PIXELS_PER_SIGMA * residual.clip(-4, 4)),
                "chi2": float(np.nanmean(residual**2)),
            }
        )
    return charts


def spectrum_charts(spectra: Sequence[Spectrum]) -> list[dict[str, Any]]:
    """Return a chart of each spectrum, on one axis about the lines."""
    if not spectra:
        return []
    low = max(
        min(s.centre_nm - 2 * s.fwhm_nm for s in spectra), min(s.wavelength_nm[0] for s in spectra)
    )
    high = min(
        max(s.centre_nm + 2 * s.fwhm_nm for s in spectra), max(s.wavelength_nm[-1] for s in spectra)
    )
    axis, charts = np.linspace(low, high, 300), []
    for number, spectrum in enumerate(spectra, 1):
        values = np.interp(axis, spectrum.wavelength_nm, spectrum.intensity, np.nan, np.nan)
        y = _BOTTOM - (_BOTTOM - _TOP) * (values / (spectrum.intensity.max() or 1)).clip(0)
        charts.append(
            {
                "title": f"source {number}",
                "ends": (f"{low:.1f}", f"{high:.1f} nm"),
                "fit": _line(np.linspace(LEFT, RIGHT, len(axis)), y),
                "caption": f"{spectrum.centre_nm:.2f} nm, {spectrum.fwhm_nm:.2f} nm wide",
            }
        )
    return charts
