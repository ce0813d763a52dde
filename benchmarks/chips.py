"""Learning simulated chips and a real one, and setting targets blind."""

import multiprocessing
import resource
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace

import _harness
import numpy as np
from scipy.optimize import least_squares

from lab_driver.chips import Actuator, ChipLayout, Readings, learn, update
from lab_driver.chips._chip import nominal_chip
from lab_driver.chips._misfit import Frame, Misfit
from lab_driver.errors import RunError
from lab_driver.formats import read_readings
from lab_driver.optics import align, fidelity, haar_unitary
from lab_driver.simulators import SimulatedChip

TARGETS, PERMUTATIONS = 100, 2
# Modes, readings, chips, and what differs from the usual chip.
CASES = [
    (6, 1000, 10, {}),
    (12, 4000, 10, {}),
    (6, 1000, 10, {"photons": 1e5}),
    (20, 12000, 3, {}),
    (12, 4000, 3, {"photons": 1e5}),
    (6, 1000, 3, {"nonlinearity": 0.1, "loss_db": 0.1}),
]
OWNERS_SLOPES = [[9.51, 3.8, 1.36], [2.12, 8.46, 2.47], [-2.85, -0.47, 6.07]]


def best_possible(truth, settings, target):
    """Return the least infidelity that a search on the true phases finds, free of any limit."""
    rng, found, modes = np.random.default_rng(0), [], len(target)
    for spread in (0, 0.5):
        phases = rng.normal(truth.phases(settings), spread)
        goal = align(target, truth.matrix_at(phases))

        def misses(x, goal=goal):
            matrix = truth.matrix_at(x[..., 2 * modes :])
            matrix *= np.exp(1j * (x[..., :modes, None] + x[..., None, modes : 2 * modes]))
            matrix *= modes**0.5 / np.linalg.norm(matrix, axis=(-2, -1), keepdims=True)
            return (matrix - goal).reshape(*x.shape[:-1], -1).view(float)

        def slopes(x, misses=misses):
            return (misses(x + 1e-6 * np.eye(len(x))) - misses(x)).T / 1e-6

        start = np.concatenate([np.zeros(2 * modes), phases])
        fit = least_squares(misses, start, slopes, max_nfev=25 if modes < 20 else 10, ftol=1e-3)
        found.append(fit.cost / modes)
    return min(found)


def trial(modes, readings, flaws, seed):
    warnings.simplefilter("ignore")
    truth, reading_s = SimulatedChip("clements", modes, seed=seed, **flaws), [0.0]

    def measure(drive, port):
        reading_s[0] -= time.process_time()
        outputs = truth.measure(drive, port)
        reading_s[0] += time.process_time()
        return outputs

    def score(chip, target):
        settings = chip.settings(target)
        return 1 - fidelity(truth.matrix(settings), target), 1 - settings.fidelity

    start = time.process_time()
    try:
        usual = {"max_power_mw": 100, "slope_rad_per_mw": 0.08}
        chip = learn(measure, "clements", modes, readings=readings, seed=seed, **usual)
    except RunError:
        return None
    found = {"fit_s": time.process_time() - start - reading_s[0]}
    found["memory_mb"] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    targets = [haar_unitary(modes, 1000 * seed + k) for k in range(TARGETS)]
    times = [_harness.cpu_seconds(lambda t=t: chip.settings(t), 1, False) for t in targets[:9]]
    found["settings_ms"] = 1000 * np.median(times)
    found["true"], found["expected"] = np.transpose([score(chip, target) for target in targets])
    if not flaws and (modes < 12 or seed < 3):
        rng, each = np.random.default_rng(seed), np.arange(modes)
        special = [np.exp(2j * np.pi * np.outer(each, each) / modes) / modes**0.5]
        special += [np.eye(modes)[rng.permutation(modes)] for _ in range(PERMUTATIONS)]
        found["special"] = []
        for target in special:
            settings = chip.settings(target)
            true = 1 - fidelity(truth.matrix(settings), target)
            found["special"].append(
                (true, 1 - settings.fidelity, best_possible(truth, settings, target))
            )
    if modes < 20 and seed < 3 and not flaws:
        truth.offsets += rng.normal(0, 0.2, len(truth.offsets))
        truth.slopes *= rng.normal(1, 0.01, len(truth.offsets))
        chips = chip, update(chip, measure, seed=seed)
        found["drift"] = [np.median([score(c, t)[0] for t in targets[:9]]) for c in chips]
    print(modes, flaws, seed, found["fit_s"], np.median(found["true"]), file=sys.stderr, flush=True)
    return found


def case(modes, readings, chips, flaws):
    """Run in a process of its own, so that its memory is its own."""
    learn(SimulatedChip("reck", 2).measure, "reck", 2, max_power_mw=100)
    return [trial(modes, readings, flaws, seed) for seed in range(chips)]


def fidelities(*infidelities):
    return [f"{1 - value:.5f}" for value in infidelities]


def apart(work, *arguments):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(work, *arguments).result()


def growth(modes):
    """Return what one step of the fit costs, and settings, on a chip whose values are known."""
    truth, rng = SimulatedChip("clements", modes), np.random.default_rng(0)
    actuators = tuple(Actuator(name, "mw", 100) for name in truth.heaters)
    chip = nominal_chip(ChipLayout.named("clements", modes), actuators, 0.08)
    values = {"crosstalk": np.pad(truth.slopes, ((0, modes), (0, 0)))}
    values["turn"] = np.arccos(truth.reflectivities.ravel() ** 0.5) - np.pi / 4
    values["offset"] = np.pad(truth.offsets, (0, modes))
    chip, count = replace(chip, values=chip.values | values), 30 * len(actuators)
    drives, light = rng.uniform(0, 100, (count, len(actuators))), rng.random((count, modes))
    readings = Readings(actuators, drives, np.arange(count) % modes, light)
    misfit = Misfit(frame := Frame(chip, readings), readings)
    step_s = _harness.cpu_seconds(lambda: misfit.gradient(frame.coordinates(chip)), 1)
    targets = (haar_unitary(modes, seed) for seed in range(4))
    settings_s = _harness.cpu_seconds(lambda: chip.settings(next(targets)), 3)
    memory_mb = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    return [modes, count, f"{step_s:.2g}", f"{memory_mb:.0f}", f"{1000 * settings_s:.0f}"]


def tables(results):
    blind, special, cost, drift = [], [], [], []
    for (modes, readings, _, flaws), trials in zip(CASES, results, strict=True):
        if not (chips := len(trials)):
            continue
        trials = [each for each in trials if each and np.median(each["true"]) < 0.01]
        of = {key: np.array([each[key] for each in trials if key in each]) for key in trials[0]}
        kind = ", ".join(f"`{key} = {value:g}`" for key, value in flaws.items()) or "usual"
        true = of["true"]
        figures = (
            np.median(true),
            np.median(of["expected"]),
            np.median(true, axis=1).max(),
            true.max(),
        )
        blind.append([modes, kind, readings, chips, chips - len(trials), *fidelities(*figures)])
        if not flaws:
            medians = [f"{np.median(of[key]):.1f}" for key in ("fit_s", "settings_ms")]
            cost.append(
                [
                    modes,
                    modes * (modes - 1),
                    readings,
                    medians[0],
                    f"{of['fit_s'].max():.1f}",
                    f"{of['memory_mb'].max():.0f}",
                    medians[1],
                ]
            )
        for name, own in (("Fourier", slice(1)), ("permutation", slice(1, None))) * (
            "special" in of
        ):
            special.append(
                [modes, name, *fidelities(*np.median(of["special"][:, own], axis=(0, 1)))]
            )
        if "drift" in of:
            drift.append([modes, readings // 10, *fidelities(*np.median(of["drift"], axis=0))])
    return blind, special, cost, drift


def real_chip():
    folder = _harness.DATA / "devices" / "heaters_4x4"
    if not folder.is_dir():
        return "Its readings were not at hand."
    readings = read_readings(folder)
    chips = [learn(readings, "mixers", seed=seed) for seed in range(5)]
    linear = learn(readings, "mixers", nonlinear=False)
    errors = [chip.held_out_rms for chip in chips]
    return (
        f"A four-mode chip of Kondratyev et al. (arXiv:2508.15741), with 20 to 40 % crosstalk: "
        f"{len(readings)} readings, learnt as `mixers`. Over five choices of those held out, "
        f"their shares are off by {min(errors):.4f} to {max(errors):.4f} rms, and repeats scatter "
        f"by {linear.quality.repeat_rms:.4f}. Without the nonlinear term it is "
        f"{linear.held_out_rms:.4f}, and the nine slopes are within "
        f"{np.abs(1e6 * linear.crosstalk.T - OWNERS_SLOPES).max():.2f} of the owners', in rad per "
        "(1000 units of current)²."
    )


def publish(results, steps):
    blind, special, cost, drift = tables(results)
    _harness.publish(
        __file__,
        "Learning a chip",
        "## Blind settings",
        "The usual chip is `SimulatedChip`: a Clements mesh with offsets anywhere in 2π, slopes "
        "within 10 %, 4 % crosstalk to the nearest heaters, reflectivities 0.52 ± 0.015, 0.03 dB "
        "of uneven loss at each splitter, port couplings from 0.6 to 1, and powers of 0.5 % noise "
        "from a source that wanders by 2 %. `photons` are those sent in for one reading. Each chip "
        f"is learnt once, and set to {TARGETS} new Haar targets. The fidelity is "
        "that of the true matrix without its port couplings. A chip has failed if it raises an "
        "error, or its median is below 0.99.",
        _harness.table(
            [
                "modes",
                "chip",
                "readings",
                "chips",
                "failed",
                "median fidelity",
                "expected",
                "worst chip's median",
                "worst target",
            ],
            blind,
        ),
        "Usual chips (at most three from 12 modes on), each set to the Fourier matrix "
        f"and {PERMUTATIONS} permutations. "
        "Unbalanced splitters cannot cross the light fully. The best possible is what a search on "
        "the true phases finds, from our settings and from a shaken copy. All are medians.",
        _harness.table(["modes", "target", "fidelity", "expected", "best possible"], special),
        "## Drift",
        "On three chips, the offsets then move by 0.2 rad rms, and the slopes by 1 %.",
        _harness.table(["modes", "readings of the update", "fidelity before", "after"], drift),
        "## Cost",
        "CPU time on one core, without the simulator's, and the whole process's peak memory.",
        _harness.table(
            [
                "modes",
                "heaters",
                "readings",
                "fit, s",
                "slowest fit, s",
                "memory, MB",
                "settings, ms",
            ],
            cost,
        ),
        "The fit takes some hundreds of steps, and is not run at 32 modes. This is one "
        "step with 30 readings a heater, and settings on a chip whose true values are given.",
        _harness.table(["modes", "readings", "one step, s", "memory, MB", "settings, ms"], steps),
        "## A real chip",
        real_chip(),
    )


if __name__ == "__main__":
    publish([apart(case, *each) for each in CASES], [apart(growth, m) for m in (12, 20, 32)])
