"""A drawing of a circuit."""

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from lab_driver.decomposition import Circuit, Element

_MOST_LABELLED_PARTS = 400
_COLOURS = {"phase": "#f6c48a", "qwp": "#a9cdea", "hwp": "#b7dfb0", "internal": "#d5c6e6"}
_LETTERS = {"phase": "φ", "qwp": "λ/4", "hwp": "λ/2", "internal": "U"}
_INK = "#333333"


def draw_circuit(circuit: Circuit) -> Figure:
    """Return a figure of the elements. A large circuit shows only how much each cell mixes.

    Examples
    --------
    >>> from lab_driver.decomposition import decompose
    >>> from lab_driver.optics import haar_unitary
    >>> draw_circuit(decompose(haar_unitary(3, seed=0), "clements")).savefig("circuit.png")
    """
    if 3 * len(circuit.layout.cells) + len(circuit.values) > _MOST_LABELLED_PARTS:
        return _overview(circuit)
    paths = circuit.layout.paths
    free, placed = np.zeros(paths), []
    for element in circuit.elements:
        lanes = slice(element.path, element.path + 1 + (element.kind == "splitter"))
        placed.append((free[lanes].max(), element))
        free[lanes] = placed[-1][0] + 1
    length = free.max()
    figure = Figure(figsize=(max(0.62 * length + 1.2, 5), 0.85 * paths + 0.9), layout="constrained")
    axes = figure.add_subplot(xlim=(-1.3, length + 0.3), ylim=(paths - 0.4, -0.6))
    for path in range(paths):
        bends = [(-0.8, float(path))]
        for x, element in placed:
            if element.kind == "splitter" and path - element.path in (0, 1):
                near = element.path + 0.5 + 0.05 * (2 * (path - element.path) - 1)
                bends += [(x - 0.5, path), (x - 0.12, near), (x + 0.12, near), (x + 0.5, path)]
        axes.plot(*zip(*bends, (length - 0.2, path), strict=True), color=_INK, linewidth=1.2)
        for x in (-1.1, length + 0.1):
            axes.text(x, path, str(path + 1), ha="center", va="center")
    for x, element in placed:
        if element.kind != "splitter":
            box = {
                "boxstyle": "round,pad=0.25",
                "fc": _COLOURS[element.kind],
                "ec": _INK,
                "lw": 0.6,
            }
            axes.text(x, element.path, _label(element), ha="center", va="center", size=7, bbox=box)
            axes.text(x, element.path - 0.27, element.name, ha="center", size=5, color="#666666")
    axes.set_axis_off()
    axes.set_title(f"{circuit.layout}; light goes from left to right", size=10)
    return figure


def _label(element: Element) -> str:
    if element.kind == "internal":
        return _LETTERS["internal"]
    value = f"{element.setting:.3f}" if element.kind == "phase" else f"{element.setting:.1f}°"
    return f"{_LETTERS[element.kind]}\n{value}"


def _overview(circuit: Circuit) -> Figure:
    layout = circuit.layout
    figure = Figure(figsize=(12, 7), layout="constrained")
    axes = figure.add_subplot(xlabel="column of cells", ylabel="path", title=str(layout))
    bars = LineCollection([[(c + 1, p + 1.1), (c + 1, p + 1.9)] for c, p in layout.cells.tolist()])
    bars.set_linewidth(min(6, 500 / (layout.cells[:, 0].max(initial=0) + 1)))
    if layout.internal_modes == 1:
        bars.set_array(np.cos(np.array(circuit.values[1 : 2 * len(layout.cells) : 2]) / 2) ** 2)
        figure.colorbar(bars, ax=axes, label="share of the light that crosses")
    axes.add_collection(bars)
    axes.autoscale()
    axes.invert_yaxis()
    return figure
