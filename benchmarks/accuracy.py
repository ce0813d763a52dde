"""The joint fit against the Cramér-Rao bound, its error bars, and its test of the model."""

import sys

import _harness
import numpy as np
from scipy.stats import ortho_group

from lab_driver.characterization import analyze
from lab_driver.characterization._internal import quick_estimate
from lab_driver.optics import frobenius_error, haar_unitary
from lab_driver.simulators import simulate_counts

sys.path.insert(0, str(_harness.ROOT / "tests" / "support"))
import scenarios


def error_of(counts, truth, **options):
    return frobenius_error(analyze(counts, bootstrap=0, **options).unitary, truth)


def against_bound():
    rows = []
    for modes, matrices, draws in ((3, 80, 5), (5, 80, 5), (8, 30, 4), (12, 8, 4)):
        errors, bounds = [], []
        for seed in range(matrices):
            truth, rng = haar_unitary(modes, 1000 + seed), np.random.default_rng(seed)
            means = simulate_counts(truth, seed=seed, noise=False)
            bounds += [[scenarios.cramer_rao(truth, seed)]] * draws
            for counts in (scenarios.with_noise(means, rng) for _ in range(draws)):
                errors.append([error_of(counts, truth, model=m) for m in ("auto", "unitary")])
        ratios = np.sqrt(np.mean(np.square(np.divide(errors, bounds)), axis=0))
        rms = np.sqrt(np.mean(np.square(errors), axis=0))[0]
        rows.append([modes, len(errors), f"{rms:.4f}", *(f"{ratio:.2f}" for ratio in ratios)])
    header = ["ports", "trials", "rms error", "rms of error / bound", "with `--model unitary`"]
    return _harness.table(header, rows)


def wrong_optima():
    rows = []
    for modes, trials, pairs in ((5, 500, 1000), (8, 100, 1000), (5, 150, 20)):
        errors, rejected, empty, warned = [], 0, [], []
        for seed in range(trials):
            truth = haar_unitary(modes, 5000 + seed)
            counts = simulate_counts(truth, seed=seed, pairs=pairs)
            result = analyze(counts, bootstrap=0)
            errors.append(frobenius_error(result.unitary, truth))
            rejected += not result.model_fits
            warned.append(any("also allow" in warning for warning in result.warnings))
            empty += [np.mean(scan.counts == 0) for scan in counts.scans]
        figures = (f"{np.median(errors):.4f}", f"{max(errors):.3f}", f"{np.mean(empty):.1%}")
        unwarned = max(error for error, told in zip(errors, warned, strict=True) if not told)
        rows.append([modes, pairs, trials, *figures, rejected, sum(warned), f"{unwarned:.3f}"])
    header = ["ports", "pairs a delay", "trials", "median error", "worst", "zero counts"]
    header += ["rejected", "warned of a rival", "worst without that warning"]
    return _harness.table(header, rows)


def built():
    rows = []
    for name, (_, real) in scenarios.built_matrices().items():
        truths = [scenarios.built_matrices(seed)[name][0] for seed in range(20)]
        errors = [error_of(simulate_counts(u, seed=s), u) for s, u in enumerate(truths)]
        rows.append(
            [name, f"{np.median(errors):.4f}", f"{max(errors):.4f}", 0.12 if real else 0.02]
        )
    return _harness.table(["matrix", "median error", "worst of 20", "aim"], rows)


def coverage():
    rows = []
    for name, trials, options in (
        ("Haar", 150, {}),
        ("Haar, variance twice Poisson's", 60, {"excess_noise": 2}),
        ("Haar, variance four times Poisson's", 60, {"excess_noise": 4}),
        ("Haar, brightness drifting by 10 %", 40, {"drift": 0.1}),
        ("Haar, 20 pairs a delay", 60, {"pairs": 20}),
        ("real orthogonal", 30, {}),
    ):
        inside, alarms = [], 0
        for seed in range(trials):
            real = name.startswith("real")
            truth = ortho_group.rvs(5, random_state=seed) if real else haar_unitary(5, 9000 + seed)
            result = analyze(simulate_counts(truth, seed=seed, **options), seed=seed)
            inside.append(scenarios.covered(result, truth))
            alarms += not result.model_fits
        rows.append([name, trials, f"{np.mean(inside):.1%}", f"{alarms / trials:.1%}"])
    return _harness.table(["matrices, 5 ports", "trials", "coverage", "false alarms"], rows)


def stepwise():
    errors = []
    for seed in range(200):
        truth = haar_unitary(5, seed)
        counts = simulate_counts(truth, seed=seed, singles=1e7, pairs=1e6)
        errors.append(frobenius_error(quick_estimate(counts, "stepwise")[0], truth))
    return (
        "The published procedure, at 5 Haar ports with 10⁷ singles an entry and 10⁶ pairs a delay, "
        f"has a median error of {np.median(errors):.4f} over 200 trials; the worst is "
        f"{max(errors):.3f}."
    )


if __name__ == "__main__":
    _harness.publish(
        __file__,
        "Accuracy on a clean bench",
        "Simulated counts: γ = 0.95, 10⁵ singles an entry and 10³ pairs at each of 41 delays, "
        "before port transmissions of 0.5 to 1, on the 2m − 3 published input pairs and a "
        "reference splitter, fitted with the default model. Errors are Frobenius distances after "
        "the best port phases and conjugation.",
        "## Against the Cramér-Rao bound",
        "The bound is that of a unitary. It comes from finite differences of the simulator, with "
        "no code of the engine, and assumes a steady source, which the fit does not.",
        against_bound(),
        "## Wrong optima, and few counts",
        "A wrong optimum shows as an error many times the median. At 20 pairs the counts "
        "themselves may favour [a rival matrix](../methods.md#rivals). A rejection is a false "
        "alarm.",
        wrong_optima(),
        "## Matrices that people build",
        built(),
        "## Error bars and false alarms",
        "Coverage is the share of the matrix's free real numbers whose truth lies within 1.96 "
        "times the statistical `sigma`, with 200 bootstrap replicates.",
        coverage(),
        "## Stepwise",
        stepwise(),
    )
