"""The live figure."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from lab_driver.characterization import Measurements, Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_CURVES = 10


def draw_progress(figure: Figure, measurements: Measurements, result: Result | None) -> None:
    """Draw the latest scan's dips, and the matrix so far, on a Matplotlib figure."""
    figure.clear()
    figure.set_layout_engine("constrained")
    dips, amplitudes, phases = figure.subplots(1, 3, width_ratios=[1.6, 1, 1])
    scans = measurements.scans or (measurements.calibration or measurements).scans
    dips.set(xlabel="delay (fs)", ylabel="coincidences a second", title="no scan yet")
    if scans:
        scan = scans[-1]
        order = np.argsort(scan.delay_fs)
        rates = scan.counts / (1.0 if scan.duration_s is None else scan.duration_s)
        for curve in np.argsort(-np.nansum(rates, axis=1))[:_MOST_CURVES]:
            label = ",".join(str(port + 1) for port in scan.outputs[curve])
            dips.plot(scan.delay_fs[order], rates[curve, order], ".-", linewidth=0.8, label=label)
        named = f"inputs {scan.inputs[0] + 1},{scan.inputs[1] + 1}"
        dips.set(title=named if measurements.scans else "reference splitter", ylim=(0, None))
        dips.legend(title="outputs", fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    if result is None:
        for axes in (amplitudes, phases):
            axes.set_axis_off()
        amplitudes.text(0.5, 0.5, "the counts do not yet\ndetermine the matrix", ha="center")
        return
    for axes, values, title, colours, (low, high) in (
        (amplitudes, np.abs(result.matrix), "|U|", "Blues", (0, 1)),
        (phases, np.angle(result.matrix), "phase (rad)", "twilight_shifted", (-np.pi, np.pi)),
    ):
        image = axes.imshow(values, colours, vmin=low, vmax=high)
        axes.set(title=title, xlabel="input", ylabel="output")
        for axis, ports in ((axes.xaxis, result.inputs), (axes.yaxis, result.outputs)):
            places = range(0, len(ports), len(ports) // 8 + 1)
            axis.set_ticks(places, [str(ports[place] + 1) for place in places])
        figure.colorbar(image, ax=axes, location="bottom")
    figure.suptitle(f"γ = {result.gamma.value:.3f}, error bars {result.whole_error or 0:.2g}")
