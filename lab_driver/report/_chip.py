"""The report of a learnt chip: one HTML file that needs no network and runs no script."""

from __future__ import annotations

import base64
import io
from importlib import resources
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
from matplotlib.colors import SymLogNorm
from matplotlib.figure import Figure

from lab_driver import __version__
from lab_driver.chips import Chip, Readings
from lab_driver.chips._internal import Fringe, describe_parts, fringes, relative_crosstalk
from lab_driver.formats._internal import PathLike, write_new_text
from lab_driver.report._drawing import DATA, FIT

_LEFT, _RIGHT, _TOP, _BOTTOM = 44, 196, 18, 92
_MOST_LABELS = 40
_UNITS = {"mw": "mW", "v": "V", "ma": "mA", "current": "units", "deg": "°"}


def write_chip_report(
    chip: Chip, path: PathLike, readings: Readings | None = None, *, title: str = "chip"
) -> Path:
    """Write a new report of a chip: its faults, crosstalk and splitters, and return its path.

    With the ``readings`` that it was learnt from, each actuator's fringe is shown with the fit.

    Examples
    --------
    >>> from lab_driver import chips, simulators
    >>> lab = simulators.SimulatedChip("clements", 2)
    >>> chip = chips.learn(lab.measure, "clements", 2, max_power_mw=100)
    >>> write_chip_report(chip, "chip.html").name
    'chip.html'
    """
    source = resources.files(__package__).joinpath("chip.html.jinja").read_text("utf-8")
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    page = environment.from_string(source).render(
        chip=chip,
        title=title,
        version=__version__,
        parts=describe_parts(chip),
        units=_UNITS,
        fringes=[_fringe_chart(each) for each in fringes(chip, readings)] if readings else [],
        crosstalk=_picture(_crosstalk_map(chip)),
        splitters=_picture(_splitter_chart(chip)) if chip.reflectivities else None,
        left=_LEFT,
        right=_RIGHT,
    )
    return write_new_text(path, page)


def _fringe_chart(fringe: Fringe) -> dict[str, Any]:
    """Return the geometry of a small chart. There may be a thousand, so they are plain SVG."""
    actuator, lit, output, drives, shares, axis, curve = fringe
    top = max(shares.max(initial=0), curve.max(), 1e-3)

    def path(along: np.ndarray, up: np.ndarray, step: str) -> str:
        x = _LEFT + (_RIGHT - _LEFT) * (along - axis[0]) / np.ptp(axis)
        y = _BOTTOM - (_BOTTOM - _TOP) * (up / top).clip(-0.1)
        return "".join(map(step.format, x, y))

    return {
        "title": f"{actuator.name}: in {lit + 1}, out {output + 1}",
        "top": f"{top:.2f}",
        "ends": (f"{axis[0]:.0f}", f"{axis[-1]:.4g} {_UNITS[actuator.unit]}"),
        "counts": path(drives, shares, "M{:.1f} {:.1f}h0"),
        "fit": "M" + path(axis, curve, "{:.1f} {:.1f}L")[:-1],
    }


def _picture(figure: Figure) -> str:
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=110)
    return base64.b64encode(image.getvalue()).decode()


def _crosstalk_map(chip: Chip) -> Figure:
    rows, columns, shares = relative_crosstalk(chip)
    side = float(np.clip(2.5 + 0.17 * len(columns), 4, 8))
    figure = Figure((side + 1.2, side), layout="constrained")
    axes = figure.subplots()
    norm = SymLogNorm(1, vmin=-100, vmax=100)
    image = axes.imshow(100 * shares, cmap="RdBu_r", norm=norm, aspect="auto", interpolation="none")
    bar = figure.colorbar(image, label="% of the usual slope", ticks=[-100, -10, -1, 0, 1, 10, 100])
    bar.ax.yaxis.set_major_formatter("{x:g}")
    for axis, names, turn in ((axes.xaxis, columns, 90), (axes.yaxis, rows, 0)):
        ticks = range(0, len(names), -(-len(names) // _MOST_LABELS))
        labels = [names[k] for k in ticks]
        axis.set_ticks(ticks, labels, rotation=turn, fontsize=8, parse_math=False)
    axes.set(xlabel="heater", ylabel="phase")
    return figure


def _splitter_chart(chip: Chip) -> Figure:
    figure = Figure((8, 2.6), layout="constrained")
    axes = figure.subplots()
    designed = [part.reflectivity for part in chip.layout.parts if part.kind == "splitter"]
    numbers = np.arange(1, len(designed) + 1)
    axes.plot(numbers, designed, "_", color=FIT, label="designed")
    axes.plot(numbers, list(chip.reflectivities.values()), ".", color=DATA, label="learnt")
    axes.set(xlabel="splitter, in the order of the table", ylabel="reflectivity")
    axes.xaxis.get_major_locator().set_params(integer=True)  # type: ignore[call-arg]
    figure.legend(loc="outside right upper", frameon=False)
    return figure
