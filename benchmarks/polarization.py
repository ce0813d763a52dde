"""Characterizing two paths with polarization through waveplates that are slightly wrong."""

import itertools
import json
import resource
import subprocess
import sys
import tempfile

import _harness
import numpy as np

from lab_driver.bench import Bench, Request, simulated_bench
from lab_driver.bench._jobs.engine import run_plan
from lab_driver.characterization import analyze
from lab_driver.optics import frobenius_error, nearest_unitary, rescale, transfer_error
from lab_driver.runs import Recording

sys.path.insert(0, str(_harness.ROOT / "tests" / "support"))
from polarized_counts import PLATE_ERRORS, polarized_counts, wiring_of

COMPARED, DEMOS = 20, 3
DEMO_TIMES = {"repetitions": 5, "singles_s": 2.0, "points": 21, "dwell_s": 2.0}


def measure(seed, internal=2, protocol="two-photon"):
    """Run a protocol; return the counts, the truth, the counting time and the changes of route."""
    content = simulated_bench(
        4,
        internal=internal,
        simulation={"seed": seed} | PLATE_ERRORS,
        measurement=DEMO_TIMES,
        scattershot={"dwell_s": 10},
    )
    with Bench(content, protocol=protocol) as bench:
        run_plan(bench.procedure.plan(bench, Request()), [recording := Recording()])
    through = [point for point in recording.points if point.route and point.route[0].isdigit()]
    routes = len(list(itertools.groupby(point.route for point in through)))
    seconds = sum(point.duration_s for point in through)
    return recording.measurements(), bench.table.matrix, seconds, routes


def drawn(outer="qwp", analyser="splitter", **flaws):
    def draw(seed):
        wiring = wiring_of(4, outer, analyser)
        counts, table = polarized_counts(wiring, seconds=0.8, seed=seed, **flaws)
        return counts, table.matrix

    return draw


BENCHES = {
    "the demo's: two quarter-wave plates, splitters": (lambda seed: measure(seed), 100),
    "the same, by scattershot": (lambda seed: measure(seed, protocol="scattershot"), 10),
    "half-wave and quarter-wave plates": (drawn(outer="hwp"), 50),
    "polarizers for splitters": (drawn(analyser="polarizer"), 50),
    "splitters that leak 0.5 %": (drawn(polarizer_leak=0.005), 50),
    "the five ordinary flaws": (drawn(flaws="ordinary"), 50),
}


def score(counts, truth, *_):
    result = analyze(counts, bootstrap=0)
    error, mirrored = (transfer_error(result.matrix, t, internal=2) for t in (truth, truth.conj()))
    statistical = coverage(nearest_unitary(truth), result.unitary, result.sigma)
    whole = coverage(truth, result.matrix, result.matrix_sigma)
    return error, result.whole_error, statistical, whole, error < mirrored, not result.model_fits


def coverage(truth, matrix, sigma):
    """Compare in the result's scales, with the truth real wherever the result is by convention."""
    truth, is_real = rescale(truth, matrix, internal=2), matrix.imag == 0
    rows, columns = np.nonzero(is_real)
    paths = np.c_[np.eye(2)[rows // 2], np.eye(2)[columns // 2]]
    turns = np.linalg.lstsq(paths, np.angle(matrix / truth)[rows, columns])[0]
    misses = truth * np.exp(1j * np.add.outer(turns[:2].repeat(2), turns[2:].repeat(2))) - matrix
    inside = np.abs(np.r_[misses.real, misses.imag]) < 1.96 * np.r_[sigma.real, sigma.imag]
    return inside[np.r_[np.ones(truth.shape, bool), ~is_real]].mean()


def row(name, bench):
    take, runs = bench
    error, bars, *covered, right, rejected = np.array([score(*take(s)) for s in range(runs)]).T
    return [
        name,
        f"{np.median(error):.4f} ({error.max():.4f})",
        f"{np.median(bars):.4f}",
        *(f"{100 * each.mean():.1f} %" for each in covered),
        f"{right.sum():.0f} of {runs}",
        f"{rejected.sum():.0f}",
    ]


def cost(internal):
    found = []
    for seed in range(COMPARED):
        counts, truth, seconds, routes = measure(seed, **{"internal": 1} if internal == 1 else {})
        found.append((frobenius_error(analyze(counts, bootstrap=0).matrix, truth), seconds, routes))
    errors, seconds, routes = np.transpose(found)
    error = np.sqrt(np.mean(errors**2))
    return [
        "through waveplates" if internal == 2 else "four ports",
        f"{routes.mean():.1f}",
        f"{seconds.mean():.0f} s",
        f"{error:.4f}",
        f"{seconds.mean() * (error / 0.005) ** 2:.0f} s",
    ]


def demo(seed):
    def spent_s():
        usage = resource.getrusage(resource.RUSAGE_CHILDREN)
        return usage.ru_utime + usage.ru_stime

    before = spent_s()
    command = f"-m lab_driver demo --modes 4 --internal 2 --seed {seed} --json".split()
    with tempfile.TemporaryDirectory() as folder:
        done = subprocess.run(
            [sys.executable, *command], cwd=folder, capture_output=True, check=True
        )
    return f"{json.loads(done.stdout)['true_error']:.4f} in {spent_s() - before:.0f} s"


def main():
    _harness.publish(
        __file__,
        "Polarization through waveplates",
        "Each simulated device has two paths and a Haar-random 4 × 4 matrix. Its eight plates have "
        "hidden errors of 1° rms in their zeros and 1 % in retardance. The error is the Frobenius "
        "distance from the truth after one factor for each path, and without conjugation.",
        f"`lab-driver demo --modes 4 --internal 2` with the seeds 0 to {DEMOS - 1} gives these "
        f"errors, in this much CPU time: {'; '.join(map(demo, range(DEMOS)))}.",
        "## Errors and coverage",
        "The first row counts as long as the demo, and scattershot 10 s a point. The other rows "
        "are drawn from the virtual table in the plan's settings, for about as long as the first, "
        "without the search for the dip or the reference splitter. The "
        "error is the median, with the worst in brackets; the expected one is the median of what "
        "the results state. Coverage is the share of the entries' real and imaginary parts within "
        "1.96 error bars, without bootstrap: the statistical ones of `unitary`, and the whole ones "
        "of `matrix`, which also allow for flaws that a bench may not have. The conjugate is "
        "right if the result is nearer to the truth than to its conjugate.",
        _harness.table(
            [
                "bench",
                "error",
                "expected",
                "`sigma` covers",
                "`matrix_sigma` covers",
                "right conjugate",
                "rejected",
            ],
            itertools.starmap(row, BENCHES.items()),
        ),
        "With a half-wave plate, [the zeros define H](../polarization.md#which-plates-to-use), so "
        "their errors stay in the matrix.",
        "## Against a fibre for each mode",
        f"The same {COMPARED} devices, measured through waveplates and as four ports. Re-plugs "
        "and counting leave out the spectra, the dark counts and the reference splitter, which "
        "both need. Here the error is rms, and after a phase for each mode and conjugation, since "
        "four ports tell no more. The last column scales the time as 1 / error². Turning the "
        "plates takes time too: 52 settings, at some seconds each.",
        _harness.table(
            ["measured", "re-plugs", "counting", "error", "counting for an error of 0.005"],
            map(cost, (2, 1)),
        ),
    )


if __name__ == "__main__":
    main()
