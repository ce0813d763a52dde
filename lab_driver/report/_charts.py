"""The geometry of the report's dips. There are hundreds, so they are plain SVG."""

from typing import Any

import numpy as np

from lab_driver._types import Floats
from lab_driver.characterization import Result
from lab_driver.report._dip_figures import visibility_in_words
from lab_driver.report._dips import Curve, Dips

_LEFT, _RIGHT, _TOP, _BOTTOM = 46, 254, 38, 140
_RESIDUAL_AXIS, _PIXELS_PER_SIGMA, _MOST_SIGMAS = 164, 4, 4.5


def _path(step: str, *columns: Floats) -> str:
    return "".join(step.format(*point) for point in np.column_stack(columns).tolist())


def _short(counts: float) -> str:
    return f"{counts:.0f}" if counts < 1e5 else f"{counts:.1e}".replace("e+0", "e")


def dip_chart(result: Result, dips: Dips, dip: int) -> dict[str, Any]:
    """Return a chart of one curve: its counts with error bars, its fit, and its residuals."""
    curve = Curve.of(result.fits[dips.scan[dip]], dips.curve[dip])
    delay_fs = curve.delay_fs
    x = _LEFT + 4 + (_RIGHT - _LEFT - 8) * (delay_fs - delay_fs[0]) / (np.ptp(delay_fs) or 1)
    highest = max((curve.counts + curve.error).max(), curve.fit.max(), 1.0)
    step = max(10 ** np.floor(np.log10(highest) - 1), 1)
    top = step * np.ceil(highest / step)
    y, fit, low, high = _BOTTOM - (_BOTTOM - _TOP) / top * np.array(
        [curve.counts, curve.fit, (curve.counts - curve.error).clip(0), curve.counts + curve.error]
    )
    residual = curve.residual.clip(-_MOST_SIGMAS, _MOST_SIGMAS)
    return {
        "title": curve.title,
        "visibility": visibility_in_words(dips, dip),
        "chi2": dips.chi2[dip] / dips.points[dip],
        "off": dips.misfit[dip] > np.sqrt(2 * np.log(100 * len(dips.chi2))),
        "top": _short(top),
        "ends": [f"{end:z.0f}".replace("-", "−") for end in delay_fs[[0, -1]]],
        "counts": _path("M{:.1f} {:.1f}h0", x, y),
        "bars": _path("M{:.1f} {:.1f}V{:.1f}", x, low, high),
        "fit": "M" + _path("{:.1f} {:.1f}L", x, fit)[:-1],
        "residuals": _path("M{:.0f} {:.0f}h0", x, _RESIDUAL_AXIS - _PIXELS_PER_SIGMA * residual),
    }
