"""What all figures share: their colours and frames, and their way into a page or a file."""

import base64
import io
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lab_driver.errors import InputError
from lab_driver.formats._internal import PathLike, new_file

DATA, FIT, QUIET, ALARM = "#1c5d99", "#d9541e", "#8793a0", "#c0271a"
PICTURE_FORMATS = ("pdf", "svg", "png")

_PRINT_DPI = 300
# Journals refuse the Type 3 fonts that Matplotlib embeds by default.
_FOR_PRINT: Any = {"pdf.fonttype": 42}


def panel(width: float = 4.4, height: float = 3.5, **labels: Any) -> tuple[Figure, Axes]:
    """Return a figure of one plot, in inches. Fixed margins draw twice as fast as fitted ones."""
    figure = Figure(figsize=(width, height))
    left, bottom, right, top = 0.8 / width, 0.55 / height, 0.2 / width, 0.35 / height
    axes = figure.add_axes((left, bottom, 1 - left - right, 1 - bottom - top), **labels)
    axes.spines[["top", "right"]].set_visible(False)
    axes.locator_params(nbins=5)
    # A title with a place of its own spares a measurement of every label.
    axes.set_title(axes.get_title(), y=1.0, size=11)
    return figure, axes


def figure_of(axes: Axes) -> Figure:
    """Return the figure that holds a plot."""
    assert isinstance(axes.figure, Figure)
    return axes.figure


def as_image(figure: Figure) -> str:
    """Return a figure as the address of an image, which needs no file and can hold no script."""
    svg = io.BytesIO()
    figure.savefig(svg, format="svg", dpi=150, metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(svg.getvalue()).decode("ascii")


def check_picture_name(path: PathLike) -> None:
    """Refuse a name that asks for no format of picture."""
    if Path(path).suffix[1:].lower() not in PICTURE_FORMATS:
        raise InputError(f"{path}: a figure's name ends in .pdf, .svg or .png")


def save_figure(figure: Figure, path: PathLike) -> Path:
    """Write a figure to a new PDF, SVG or PNG file."""
    check_picture_name(path)
    with new_file(path) as scratch, matplotlib.rc_context(_FOR_PRINT):
        figure.savefig(scratch, dpi=_PRINT_DPI, bbox_inches="tight")
    return Path(path)
