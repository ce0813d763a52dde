"""A matrix as a map of colours, with its key."""

from collections.abc import Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from lab_driver._types import Floats
from lab_driver.characterization import Result
from lab_driver.report._drawing import figure_of

_MOST_TICKS = 12
_UNKNOWN = "#9fd6a4"


def draw_amplitudes(result: Result, axes: Axes | None = None) -> Figure:
    """Return a figure of the amplitudes, those of ports with open phases included."""
    ports = result.moduli or result
    values = result.moduli.values if result.moduli else np.abs(result.matrix)
    return draw_map(values, ports.inputs, ports.outputs, "amplitude", axes=axes)


def draw_phases(result: Result, axes: Axes | None = None) -> Figure:
    """Return a figure of the phases. Those that the counts leave open are green."""
    values = np.where(open_phases(result), np.nan, np.angle(result.matrix))
    title = "phase (green: not fixed)" if np.isnan(values).any() else "phase"
    return draw_map(values, result.inputs, result.outputs, title, cyclic=True, axes=axes)


def open_phases(result: Result) -> Any:
    """Return which entries of the matrix have a phase that the counts cannot fix."""
    loose = set(result.undetermined_phases)
    return np.array([[(i, j) in loose for j in result.inputs] for i in result.outputs])


def draw_map(
    values: Floats,
    inputs: Sequence[int],
    outputs: Sequence[int],
    title: str,
    *,
    cyclic: bool = False,
    axes: Axes | None = None,
) -> Figure:
    """Return a figure with a cell for each output and input, drawn on ``axes`` if given."""
    axes = axes or Figure(figsize=(4.4, 3.7)).add_axes((0.14, 0.14, 0.66, 0.77))
    colours = matplotlib.colormaps["twilight_shifted" if cyclic else "Blues"]
    low, high = (-np.pi, np.pi) if cyclic else (0, np.nanmax(values) or 1)
    image = axes.imshow(
        values,
        colours.with_extremes(bad=_UNKNOWN),
        vmin=low,
        vmax=high,
        aspect="auto",
        interpolation="none",
    )
    axes.set(xlabel="input", ylabel="output")
    axes.set_title(title, y=1.0, size=11)
    for axis, ports in ((axes.xaxis, inputs), (axes.yaxis, outputs)):
        places = range(0, len(ports), 1 if len(ports) <= _MOST_TICKS else -(-len(ports) // 8))
        axis.set_ticks(places, [str(ports[place] + 1) for place in places])
    key = axes.figure.colorbar(image, cax=axes.inset_axes((1.04, 0, 0.05, 1)))
    if cyclic:
        key.set_ticks(
            np.linspace(-np.pi, np.pi, 5).tolist(), labels=["−π", "−π/2", "0", "π/2", "π"]
        )
    return figure_of(axes)
