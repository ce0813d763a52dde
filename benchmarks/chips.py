"""Learning simulated chips and a real one, and setting targets blind.

An argument sets the number of chips in each case, for a quick look.
"""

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

CHIPS, TARGETS, PERMUTATIONS = 10, 100, 2
# Modes, readings, and what differs from the usual chip.
CASES = [
    (6, 1000, {}),
    (12, 4000, {}),
    (20, 12000, {}),
    (6, 1000, {"photons": 1e5}),
    (12, 4000, {"photons": 1e5}),
    (6, 1000, {"nonlinearity": 0.1, "loss_db": 0.1}),
]
# No further chip of a case is begun after this much CPU time.
CASE_S = 660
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


def infidelities(truth, settings, target):
    """Return the true one, and the expected one."""
    return 1 - fidelity(truth.matrix(settings), target, lossy=True), 1 - settings.fidelity


def against_the_best(truth, chip, seed):
    rng, modes = np.random.default_rng(seed), truth.modes
    kinds = {
        "Haar": [haar_unitary(modes, 1000 * seed)],
        "Fourier": [np.fft.ifft(np.eye(modes), norm="ortho")],
        "permutation": [np.eye(modes)[rng.permutation(modes)] for _ in range(PERMUTATIONS)],
    }

    def figures(target):
        settings = chip.settings(target)
        return *infidelities(truth, settings, target), best_possible(truth, settings, target)

    return {kind: [figures(target) for target in targets] for kind, targets in kinds.items()}


def after_a_drift(truth, chip, targets, seed):
    rng = np.random.default_rng(seed)
    truth.offsets += rng.normal(0, 0.2, len(truth.offsets))
    truth.slopes *= rng.normal(1, 0.01, len(truth.offsets))
    chips = chip, update(chip, truth.measure, seed=seed)
    return [np.median([infidelities(truth, c.settings(t), t)[0] for t in targets]) for c in chips]


def trial(modes, readings, flaws, seed):
    """Learn one chip, and return all that the tables need of it, or None if learning fails."""
    truth, reading_s = SimulatedChip("clements", modes, seed=seed, **flaws), [0.0]

    def measure(drive, port):
        reading_s[0] -= time.process_time()
        outputs = truth.measure(drive, port)
        reading_s[0] += time.process_time()
        return outputs

    start = time.process_time()
    try:
        usual = {"max_power_mw": 100, "slope_rad_per_mw": 0.08}
        chip = learn(measure, "clements", modes, readings=readings, seed=seed, **usual)
    except RunError:
        return None
    found = {"fit_s": time.process_time() - start - reading_s[0], "memory_mb": memory_mb()}
    targets, scores = [haar_unitary(modes, 1000 * seed + k) for k in range(TARGETS)], []
    for target in targets:
        start = time.process_time()
        settings = chip.settings(target)
        scores.append((time.process_time() - start, *infidelities(truth, settings, target)))
    found["settings_s"], found["true"], found["expected"] = np.transpose(scores)
    print(modes, flaws, seed, found["fit_s"], np.median(found["true"]), file=sys.stderr, flush=True)
    if np.median(found["true"]) > 0.01:
        return None
    if not flaws and (modes < 20 or seed < 2):
        found |= against_the_best(truth, chip, seed)
        found["drift"] = after_a_drift(truth, chip, targets[:9], seed)
    return found


def case(modes, readings, flaws, chips):
    """Run in a process of its own, so that its memory is its own."""
    warnings.simplefilter("ignore")
    learn(SimulatedChip("reck", 2).measure, "reck", 2, max_power_mw=100)
    seeds = (seed for seed in range(chips) if time.process_time() < CASE_S)
    return [trial(modes, readings, flaws, seed) for seed in seeds]


def memory_mb():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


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
    point = frame.coordinates(chip)
    step_s = _harness.cpu_seconds(lambda: misfit.gradient(point), 1)
    targets = (haar_unitary(modes, seed) for seed in range(4))
    settings_s = _harness.cpu_seconds(lambda: chip.settings(next(targets)), 3)
    return [modes, count, f"{step_s:.2g}", f"{memory_mb():.0f}", f"{1000 * settings_s:.0f}"]


def tables(results):
    blind, special, cost, drift = [], [], [], []
    for (modes, readings, flaws), trials in zip(CASES, results, strict=True):
        kind = ", ".join(f"`{key} = {value:g}`" for key, value in flaws.items()) or "usual"
        learnt = list(filter(None, trials))
        blind.append([modes, kind, readings, len(trials), len(trials) - len(learnt)])
        if not learnt:
            continue
        of = {key: np.array([each[key] for each in learnt if key in each]) for key in learnt[0]}
        true, worst_chip = of["true"], np.median(of["true"], axis=1).max()
        blind[-1] += fidelities(np.median(true), np.median(of["expected"]), worst_chip, true.max())
        if flaws:
            continue
        fit_s = f"{np.median(of['fit_s']):.1f}", f"{of['fit_s'].max():.1f}"
        rest = f"{of['memory_mb'].max():.0f}", f"{1000 * np.median(of['settings_s']):.1f}"
        cost.append([modes, modes * (modes - 1), readings, *fit_s, *rest])
        if "drift" not in of:
            continue
        chips = len(of["drift"])
        for target in ("Haar", "Fourier", "permutation"):
            special.append([modes, chips, target, *fidelities(*np.median(of[target], axis=(0, 1)))])
        drift.append([modes, chips, readings // 10, *fidelities(*np.median(of["drift"], axis=0))])
    return blind, special, cost, drift


def table(header, rows):
    return _harness.table(header.split(" | "), rows)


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
        f"error, or its median is below 0.99. A row has fewer than {CHIPS} chips if those "
        f"took {CASE_S // 60} minutes of CPU, or if fewer were asked for.",
        table(
            "modes | chip | readings | chips | failed | median fidelity | expected | "
            "worst chip's median | worst target",
            blind,
        ),
        "The same usual chips, each set to a Haar target, the Fourier matrix "
        f"and {PERMUTATIONS} permutations. No setting undoes uneven loss, and "
        "unbalanced splitters cannot cross the light fully. The best possible is what a search on "
        "the true phases finds, from our settings and from a shaken copy. All are medians.",
        table("modes | chips | target | fidelity | expected | best possible", special),
        "## Drift",
        "The offsets then move by 0.2 rad rms, and the slopes by 1 %.",
        table("modes | chips | readings of the update | fidelity before | after", drift),
        "## Cost",
        "CPU time on one core, without the simulator's, and the whole process's peak memory.",
        table(
            "modes | heaters | readings | fit, s | slowest fit, s | memory, MB | settings, ms", cost
        ),
        "The whole fit takes about 200 steps after its start, and is not run at 32 modes. This is "
        "one step with 30 readings a heater, and settings on a chip whose true values are given.",
        table("modes | readings | one step, s | memory, MB | settings, ms", steps),
        "## A real chip",
        real_chip(),
    )


if __name__ == "__main__":
    chips = int(sys.argv[1]) if sys.argv[1:] else CHIPS
    found = [apart(case, *each, chips) for each in CASES]
    publish(found, [apart(growth, modes) for modes in (12, 20, 32)])
