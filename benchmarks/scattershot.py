"""The bias from multi-pair emission, and the lab time of three protocols against ports."""

import tempfile
from dataclasses import replace

import _harness
import numpy as np

from lab_driver.bench import Bench, characterize, simulated_bench
from lab_driver.characterization import analyze
from lab_driver.optics import frobenius_error
from lab_driver.runs import Recording
from lab_driver.runs._scattershot import bias_bound

GOAL = 0.01
LOW_LOSS = {"collection": 0.9, "port_transmission": [0.8, 1], "herald_efficiency": [0.75, 0.9]}


def run(modes, protocol, **sections):
    recording = Recording()
    content = simulated_bench(modes, analysis={"bootstrap": 0}, **sections)
    with Bench(content, protocol=protocol) as bench, tempfile.TemporaryDirectory() as folder:
        result = characterize(bench, folder, callbacks=[recording]).result
        return result, recording, bench.table.unitary


def biases(modes, chance, losses, seed):
    simulation = {"seed": seed, "pair_probability": chance, **losses}
    settings = {"dwell_s": 86400, "sweeps": 1}
    result, recording, truth = run(
        modes, "scattershot", simulation=simulation, scattershot=settings
    )
    counts = recording.measurements()
    raw = replace(
        counts,
        singles=tuple(replace(each, background=None) for each in counts.singles),
        scans=tuple(replace(each, accidentals=None) for each in counts.scans),
    )
    errors = [frobenius_error(r.unitary, truth) for r in (analyze(raw, bootstrap=0), result)]
    return *errors, bias_bound(recording.points)


def bias_row(modes, chance, label, losses):
    raw, left, bound = np.transpose([biases(modes, chance, losses, seed) for seed in range(4)])
    figures = (raw.mean(), left.mean(), bound.mean(), (left / bound).max())
    return [modes, label, f"{chance:.1%}", *(f"{figure:.2g}" for figure in figures)]


def one_curve_at_a_time(counts):
    """Keep the published curves, each as if it had been counted by itself."""
    scans = []
    for scan in counts.scans:
        kept = scan.outputs.min(axis=1) < 2
        parts = {name: getattr(scan, name)[kept] for name in ("outputs", "counts", "accidentals")}
        scans.append(replace(scan, together=False, **parts))
    return replace(counts, scans=tuple(scans))


def seconds_to_goal(counts, spent_s):
    result = analyze(counts, bootstrap=40)
    square = np.mean([frobenius_error(each, result.unitary) ** 2 for each in result.replicates])
    return spent_s * square / GOAL**2


def lab_times(modes, seed):
    def spent(recording, step):
        return sum(point.duration_s for point in recording.points if point.step == step)

    pair = run(modes, "two-photon", simulation={"seed": seed}, measurement={"points": 15})[1]
    singles_s, scans_s = spent(pair, "singles"), spent(pair, "scan")
    settings = {"dwell_s": 30, "sweeps": 2}
    heralded = run(modes, "scattershot", simulation={"seed": seed}, scattershot=settings)[1]
    serial_s = modes * singles_s + (2 * modes - 3) * scans_s
    return (
        seconds_to_goal(one_curve_at_a_time(pair.measurements()), serial_s),
        seconds_to_goal(pair.measurements(), singles_s + scans_s),
        seconds_to_goal(
            heralded.measurements(), spent(heralded, "scan") + spent(heralded, "search")
        ),
    )


def time_rows():
    ports = [3, 4, 6, 8, 10, 12]
    times = np.array([np.median([lab_times(m, seed) for seed in range(3)], axis=0) for m in ports])
    slopes = np.polyfit(np.log(ports[2:]), np.log(times[2:]), 1)[0]
    rows = [[m, *(f"{t:.3g}" for t in row)] for m, row in zip(ports, times, strict=True)]
    return [
        *rows,
        ["growth from 6", *(f"m^{s:.1f}" for s in slopes)],
        ["published", "m^4", "", "m^2"],
    ]


if __name__ == "__main__":
    cases = [(4, c, "usual", {}) for c in (0.005, 0.01, 0.02, 0.05)]
    cases += [(4, 0.02, "low", LOW_LOSS), (3, 0.02, "usual", {}), (8, 0.02, "usual", {})]
    header = ["ports", "loss", "pair probability", "uncorrected", "corrected", "bound"]
    _harness.publish(
        __file__,
        "Scattershot",
        "## Bias from multi-pair emission",
        "The Frobenius error with a day of counts at each point, so that noise plays no part: the "
        "mean of 4 Haar matrices on the simulated bench. A photon is detected with a probability "
        "of about 0.2 at the usual loss, and 0.55 at the low one. A result warns of the bound.",
        _harness.table([*header, "worst share of the bound"], [bias_row(*case) for case in cases]),
        "## Lab time",
        f"Seconds of counting to a Frobenius error of {GOAL}, by the joint fit: the median of 3 "
        "Haar matrices, scaled from each run's bootstrap. The pair source gives 4 × 10⁵ pairs a "
        "second, and each heralded source 8 × 10⁵. Moving and re-plugging are not counted.",
        _harness.table(
            ["ports", "one curve at a time", "two-photon plan", "scattershot"], time_rows()
        ),
        "The published powers count the curves to be taken at a fixed precision for each. A fixed "
        "error of the whole matrix asks for more, so compare the differences between the powers. "
        "At few ports the singles and unitarity fix most phases, which favours scattershot. At "
        "many, its four-folds are rare, and its sweeps must cover the dips of all inputs.",
    )
