"""Multi-photon rates against delay: predicted, and beside counts."""

import numpy as np
from matplotlib.figure import Figure

from lab_driver.multiphoton import Comparison, Landscape

_DELAYS = {"xlabel": "delay of photon 1 (fs)", "ylabel": "delay of photon 2 (fs)"}


def draw_landscape(landscape: Landscape) -> Figure:
    """Return a figure of a predicted dip, or of a landscape over two delays.

    Examples
    --------
    >>> from lab_driver.multiphoton import landscape
    >>> from lab_driver.optics import Spectrum, haar_unitary
    >>> dip = landscape(haar_unitary(2, seed=0), [0, 1], [1, 1], [Spectrum.gaussian(780, 3)])
    >>> draw_landscape(dip).savefig("dip.png")
    """
    figure = Figure(figsize=(6, 4.8), layout="constrained")
    axes, axis = figure.add_subplot(), landscape.delay_fs
    axes.set_title(f"photons in each output: {' '.join(map(str, landscape.outcome))}")
    if landscape.probability.ndim == 1:
        axes.plot(axis, landscape.probability)
        axes.set(xlabel=_DELAYS["xlabel"], ylabel="probability", ylim=(0, None))
    else:
        image = axes.pcolormesh(axis, axis, landscape.probability.T, shading="gouraud")
        axes.set(aspect="equal", **_DELAYS)
        figure.colorbar(image, label="probability")
    return figure


def draw_comparison(comparison: Comparison) -> Figure:
    """Return a figure of the outputs that vary most, counted and predicted, and of all counts.

    Examples
    --------
    >>> from lab_driver import bench
    >>> with bench.Bench(bench.simulated_bench(3), protocol="scattershot") as lab:
    ...     run, truth = bench.measure_three_photons(lab, "three", points=3), lab.table.matrix
    >>> comparison, _ = bench.compare_three_photons(run, truth)
    >>> draw_comparison(comparison).savefig("comparison.png")
    """
    counts, expected = comparison.counts, comparison.expected
    column = int(np.argmax(expected.var(axis=0) / expected.mean(axis=0).clip(1e-9)))
    first, second = (comparison.delays_fs[:, :2] - comparison.delays_fs[:, 2:]).T
    figure = Figure(figsize=(12, 4.6), layout="constrained")
    counted, predicted, every = figure.subplots(1, 3)
    outputs = ",".join(str(port + 1) for port in comparison.outputs[column])
    both = np.array([counts[:, column], expected[:, column]])
    style = {"marker": "s", "s": 30_000 / len(first), "vmin": both.min(), "vmax": both.max()}
    for axes, values, title in zip(
        (counted, predicted), both, ("counted", "predicted"), strict=True
    ):
        dots = axes.scatter(first, second, c=values, **style)
        axes.set(title=f"outputs {outputs}: {title}", aspect="equal", **_DELAYS)
        axes.margins(0.1)
    figure.colorbar(dots, ax=[counted, predicted], label="three-fold counts", shrink=0.8)
    every.plot(expected.ravel(), counts.ravel(), ".", markersize=4)
    line = np.linspace(0, expected.max(), 200)
    every.fill_between(line, line - 2 * line**0.5, line + 2 * line**0.5, color="0.85", label="± 2σ")
    every.set(title="all outputs and delays", xlabel="predicted", ylabel="counted")
    every.legend()
    figure.suptitle(str(comparison), size=10)
    return figure
