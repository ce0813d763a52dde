"""The default model on simulated benches that are flawed, or barely measured."""

import sys

import _harness
import numpy as np
from scipy.stats import ortho_group

from lab_driver.characterization import analyze
from lab_driver.optics import haar_unitary

sys.path.insert(0, str(_harness.ROOT / "tests" / "support"))
import scenarios

USUAL = {"singles": 1e6, "pairs": 2e3}
MANY = {"singles": 1e7, "pairs": 1e5}
FLAWS = {
    "none": {},
    "2 % loss in one inner mode": {"inner_loss": 0.02},
    "5 % loss in one inner mode": {"inner_loss": 0.05},
    "20 % loss in one inner mode": {"inner_loss": 0.2},
    "loss that differs between paths": {"path_loss_db": 0.1},
    "polarizations": {"polarization_rad": 0.15},
    "wandering couplings": {"coupling_wander": 0.01},
    "dead time": {"dead_time": 0.01},
    "spectra's width": {"spectral_width_error": 0.03},
    "all five: the ordinary bench": {"flaws": "ordinary"},
    "none, real-valued matrices": {},
}


def ordinary():
    rows = []
    for modes, trials, counts in ((5, 60, MANY), (8, 20, MANY), (5, 60, USUAL), (8, 20, USUAL)):
        found = []
        for seed in range(trials):
            truth, data = scenarios.flawed(
                haar_unitary(modes, 1000 + seed), seed, flaws="ordinary", **counts
            )
            result = analyze(data, bootstrap=0)
            ideal = analyze(data, bootstrap=0, model="unitary") if seed < 10 else None
            misses = (
                scenarios.miss(result, truth),
                scenarios.miss(ideal, truth) if ideal else np.nan,
            )
            found.append((*misses, result.whole_error, not result.model_fits))
        error, ideal_error, whole = np.nanmedian(found, axis=0)[:3]
        rejected = sum(each[3] for each in found)
        figures = (f"{value:.4f}" for value in (error, whole, ideal_error))
        rows.append(
            [
                modes,
                f"{counts['singles']:.0e}",
                f"{counts['pairs']:.0e}",
                trials,
                *figures,
                rejected,
            ]
        )
    header = ["ports", "singles an entry", "pairs a delay", "trials", "median error"]
    header += [
        "median whole error bar",
        "median error of `--model unitary` (10 trials)",
        "rejected",
    ]
    return _harness.table(header, rows)


def coverage():
    rows = []
    for name, options in FLAWS.items():
        row = [name]
        for modes, trials in ((5, 40), (8, 12)):
            inside, errors = [], []
            for seed in range(trials):
                real = "real-valued" in name
                unitary = (
                    ortho_group.rvs(modes, random_state=seed)
                    if real
                    else haar_unitary(modes, 2000 + seed)
                )
                truth, data = scenarios.flawed(unitary, seed, **USUAL, **options)
                result = analyze(data, bootstrap=0)
                inside.append(scenarios.covered(result, truth, whole=True))
                errors.append(scenarios.miss(result, truth))
            row += [f"{np.median(errors):.4f}", f"{np.mean(inside):.1%}"]
        rows.append(row)
    header = ["flaw", "error, 5 ports", "coverage", "error, 8 ports", "coverage"]
    return _harness.table(header, rows)


def hardships():
    rows = []
    for hardship in scenarios.HARDSHIPS:
        fitting, rejected = [], 0
        for seed in range(200):
            truth, data = scenarios.hard_counts(hardship, seed, 8 if seed < 20 else 5)
            result = analyze(data, bootstrap=0)
            rejected += not result.model_fits
            if result.model_fits:
                fitting.append((scenarios.miss(result, truth), result.whole_error))
        errors, bars = np.transpose(fitting)
        figures = (
            f"{np.median(errors):.3f}",
            f"{max(errors / bars):.1f}",
            int(sum(errors > 5 * bars)),
        )
        rows.append([hardship, rejected, *figures])
    header = ["200 runs of", "rejected", "median error", "worst error, in error bars", "over 5"]
    return _harness.table(header, rows)


def faults():
    rows = []
    for fault in scenarios.FAULTS:
        results = [analyze(scenarios.faulty_counts(fault, seed), bootstrap=0) for seed in range(20)]
        rejected = sum(not result.model_fits for result in results)
        rows.append([fault, rejected, sum(r.model_fits and bool(r.warnings) for r in results)])
    return _harness.table(["fault, 20 runs", "does not fit", "corrected, with a warning"], rows)


if __name__ == "__main__":
    _harness.publish(
        __file__,
        "Flawed benches",
        "Simulated counts of Haar matrices, on the 2m − 3 published input pairs with 41 delays and "
        "a reference splitter, fitted with the default model and `--bootstrap 0`. An error is the "
        "Frobenius distance from the true, lossy matrix after the best complex factor on each "
        "port.",
        "## The ordinary bench",
        "It has five flaws: loss that differs between paths by 0.1 dB in each of 10 layers, inputs "
        "whose polarizations differ by 0.15 rad, couplings that wander by 1 % from scan to scan, 1 "
        "% of dead time at the brightest detector, and spectra whose width is 3 % off.",
        ordinary(),
        "## Whole error bars",
        "Coverage is the share of the matrix's free real numbers whose truth lies within 1.96 "
        "times `matrix_sigma`; it should be 95 % or more. Errors are medians of 40 runs at 5 ports "
        "and 12 at 8, with 10⁶ singles an entry and 2000 pairs a delay.",
        coverage(),
        "## Too few data",
        "Each row has 180 runs at 5 ports and 20 at 8, half of them on the ordinary bench. A "
        "single delay lies anywhere on the dip or its flanks. Few counts are 3 to 30 pairs a delay "
        "and 300 to 10⁵ singles an entry. The last two columns are of the runs that fit, against "
        "their whole error.",
        hardships(),
        "## Faults",
        "At 5 ports, with 10⁵ singles an entry and 10³ pairs a delay. The matrix drifts by 0.1 in "
        "Frobenius norm, halfway through the scans. The inner loss is 75 % of one mode.",
        faults(),
    )
