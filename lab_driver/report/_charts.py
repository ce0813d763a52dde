"""The geometry of the report's small charts. There may be thousands, so they are plain SVG."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from lab_driver._types import Floats, Indices
from lab_driver.characterization import Result, ScanFit, Visibilities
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


def _short(counts: float) -> str:
    return f"{counts:.0f}" if counts < 1e5 else f"{counts:.1e}".replace("e+0", "e")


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
                "top": _short(top),
                "bottom": "0",
                "ends": (f"{delay_fs[0]:.0f}", f"{delay_fs[-1]:.0f} fs"),
                "counts": _dots(x, _BOTTOM - height * counts),
                "fit": _line(x, _BOTTOM - height * expected),
                **_residuals(x, residual),
            }
        )
    return charts


def _comparison(
    outputs: Indices, seen: Floats, fitted: Floats, low: float, high: float
) -> dict[str, Any]:
    """Return a chart that gives each pair of outputs a dot for the data, and a bar for the fit."""
    x = LEFT + (RIGHT - LEFT) * (np.arange(len(seen)) + 0.5) / len(seen)
    half = min(0.4 * (RIGHT - LEFT) / len(seen), 6)
    y_seen, y_fitted = _BOTTOM - (_BOTTOM - _TOP) * (np.array([seen, fitted]) - low) / (high - low)
    first, last = (f"{i + 1},{j + 1}" for i, j in outputs[[0, -1]])
    return {
        "x": x,
        "ends": (f"outputs {first}", last if len(seen) > 1 else ""),
        "counts": _path(x, y_seen, "M{:.1f} {:.1f}h0"),
        "fit": _path(x - half, y_fitted, f"M{{:.1f}} {{:.1f}}h{2 * half:.1f}"),
    }


def _residuals(x: Floats, residual: Floats) -> dict[str, Any]:
    y = _RESIDUAL_AXIS - _PIXELS_PER_SIGMA * residual.clip(-4, 4)
    return {"residuals": _dots(x, y), "chi2": float(np.nanmean(residual**2))}


def centre_chart(fit: ScanFit) -> dict[str, Any]:
    """Return one chart of a scan that has only one delay, with its repetitions added up."""
    counted = np.isfinite(fit.counts)
    counts, expected = (np.where(counted, each, 0).sum(1) for each in (fit.counts, fit.expected))
    top = max(counts.max(), expected.max(), 1.0)
    chart = _comparison(fit.outputs, counts, expected, 0, top)
    a, b = fit.inputs
    title = "reference splitter" if fit.reference else f"inputs {a + 1},{b + 1}"
    chart |= {"title": title, "top": _short(top), "bottom": "0"}
    return chart | _residuals(chart["x"], (counts - expected) / np.sqrt(expected.clip(0.5)))


def visibility_charts(result: Result, dips: Visibilities) -> list[dict[str, Any]]:
    """Return a chart for each pair of inputs: the visibilities, and those that the matrix gives."""
    known = np.isin(dips.inputs, result.inputs).all(1) & np.isin(dips.outputs, result.outputs).all(
        1
    )
    charts = []
    for pair in np.unique(dips.inputs[known], axis=0).tolist():
        own = known & (dips.inputs == pair).all(axis=1)
        a, b = map(result.inputs.index, pair)
        i, j = np.vectorize(result.outputs.index)(dips.outputs[own]).T
        direct, crossed = (result.matrix[i, k] * result.matrix[j, n] for k, n in ((a, b), (b, a)))
        matching = result.gamma.value if result.overlaps is None else result.overlaps[a, b]
        wings = (np.abs(direct) ** 2 + np.abs(crossed) ** 2).clip(1e-300)
        fitted, seen = -2 * matching * (direct * crossed.conj()).real / wings, dips.visibility[own]
        chart = _comparison(dips.outputs[own], seen.clip(-1, 1), fitted, -1, 1)
        chart |= {"title": f"inputs {pair[0] + 1},{pair[1] + 1}", "top": "1", "bottom": "−1"}
        chart["rms"] = float(np.sqrt(np.mean((seen - fitted) ** 2)))
        if dips.sigma is not None:
            chart |= _residuals(chart["x"], (seen - fitted) / dips.sigma[own])
        charts.append(chart)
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
