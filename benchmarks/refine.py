"""Closing the loop on simulated 6-mode interferometers."""

import sys
import tempfile

import _harness
import numpy as np
from scipy.optimize import least_squares

from lab_driver.bench import Bench, program
from lab_driver.optics import align, fidelity, haar_unitary

sys.path.insert(0, str(_harness.ROOT / "tests" / "support"))
from benches import FLAWS, programmable_bench

TARGETS, MODES = 10, 6


def best_nearby(bench, settings, target):
    """Return the least infidelity that a search on the simulator's own truth finds."""
    mesh = bench.table.interferometer

    def matrix(values):
        pairs = zip(settings, values, strict=True)
        return mesh._multiply(
            {n: (v, 0) if bench.actuators[n].egu == "rad" else v for n, v in pairs}
        )

    def residuals(values):
        return (align(matrix(values), target) - target).ravel().view(float)

    found = least_squares(residuals, list(settings.values()), x_scale="jac", max_nfev=30).x
    return 1 - fidelity(matrix(found), target)


def trial(scheme, seed):
    target = haar_unitary(MODES, seed)
    with tempfile.TemporaryDirectory() as folder:
        with Bench(programmable_bench(MODES, scheme, seed=seed, **FLAWS)) as bench:
            program(bench, target, f"{folder}/plain")
            before = 1 - fidelity(bench.table.unitary, target)
            done = program(bench, target, f"{folder}/refined", refine=5)
            after = 1 - fidelity(bench.table.unitary, target)
            best = best_nearby(bench, done.settings, target)
        ideal = programmable_bench(MODES, scheme, seed=seed)
        agrees = program(ideal, target, f"{folder}/ideal", verify=True).verifications[0].agrees
    return before, after, max(best, 0), len(done.verifications) - 1, agrees


def row(scheme):
    before, after, best, rounds, agrees = np.transpose([trial(scheme, s) for s in range(TARGETS)])
    medians = [f"{np.median(values):.1e}" for values in (before, after, best)]
    cut = np.median(before) / np.median(after)
    return [scheme, *medians, f"{cut:.0f}×", f"{np.median(rounds):g}", f"{agrees.sum():.0f}"]


if __name__ == "__main__":
    _harness.publish(
        __file__,
        "Verifying and refining",
        f"The median true infidelity, 1 − |Tr U†V| / m, over {TARGETS} Haar targets, on 6-mode "
        "meshes and on 3 paths with polarization. Each target has its own bench, with normal "
        "errors of 1° in plate zeros, 1 % in retardance, 0.02 in reflectivity and 0.1 rad in "
        "static phases. `--refine` runs for at most five rounds, each a whole simulated two-photon "
        "characterization. The best possible is a local search on the simulator's hidden truth.",
        "The last column counts the benches without errors on which `--verify` finds the target "
        "within its 95 % interval.",
        _harness.table(
            ["scheme", "before", "after", "best possible", "cut", "rounds", "ideal bench agrees"],
            [row(scheme) for scheme in ("reck", "clements", "spatial-internal")],
        ),
    )
