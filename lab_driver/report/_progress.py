"""The live figure."""

from matplotlib.figure import Figure

from lab_driver.characterization import Measurements, Result
from lab_driver.report._matrix_figures import draw_amplitudes, draw_phases
from lab_driver.report._time_figures import draw_scan


def draw_progress(figure: Figure, measurements: Measurements, result: Result | None) -> None:
    """Draw the latest scan's dips, and the matrix so far, on a Matplotlib figure."""
    figure.clear()
    figure.set_layout_engine("constrained")
    dips, amplitudes, phases = figure.subplots(1, 3, width_ratios=[1.6, 1, 1])
    scans = measurements.scans or (measurements.calibration or measurements).scans
    if scans:
        named = "inputs {},{}".format(*(port + 1 for port in scans[-1].inputs))
        draw_scan(scans[-1], named if measurements.scans else "reference splitter", dips)
    else:
        dips.set_title("no scan yet")
    if result is None:
        for axes in (amplitudes, phases):
            axes.set_axis_off()
        amplitudes.text(0.5, 0.5, "the counts do not yet\ndetermine the matrix", ha="center")
        return
    draw_amplitudes(result, amplitudes)
    draw_phases(result, phases)
    for axes in (amplitudes, phases):
        axes.set_box_aspect(1)
    error = "" if result.whole_error is None else f", error {result.whole_error:.2g}"
    figure.suptitle(f"γ = {result.gamma}{error}")
