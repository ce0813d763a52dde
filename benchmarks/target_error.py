"""The counting time that ``--target-error`` saves over the uniform scan."""

import tempfile

import _harness
import numpy as np

from lab_driver.bench import Bench, characterize, simulated_bench
from lab_driver.optics import frobenius_error
from lab_driver.runs import Recording

SEEDS = 10
LONG = {"dwell_s": 10, "singles_s": 10}


def run(modes, seed, measurement, **goals):
    recording = Recording()
    sections = {"simulation": {"seed": seed}, "analysis": {"bootstrap": 0}}
    content = simulated_bench(modes, measurement=measurement, **sections)
    with tempfile.TemporaryDirectory() as folder, Bench(content) as bench:
        result = characterize(bench, folder, callbacks=[recording], **goals).result
        true_error = frobenius_error(result.unitary, bench.table.unitary)
    fitted = sum(point.duration_s for point in recording.points if point.step != "search")
    return sum(point.duration_s for point in recording.points), fitted, result.error, true_error


def row(modes):
    uniform = np.array([run(modes, seed, LONG) for seed in range(SEEDS)])
    aimed = np.array([run(modes, s, {}, target_error=uniform[s, 2]) for s in range(SEEDS)])
    shares, rms = aimed[:, 0] / uniform[:, 1], np.sqrt(np.mean([uniform**2, aimed**2], axis=1))
    return [
        modes,
        f"{np.median(uniform[:, 1]):.0f} s",
        f"{np.median(shares):.2f}",
        f"{shares.max():.2f}",
        *(f"{rms[0, k]:.5f} / {rms[1, k]:.5f}" for k in (2, 3)),
    ]


if __name__ == "__main__":
    _harness.publish(
        __file__,
        "Measuring towards a target",
        f"On {SEEDS} simulated benches of each size, the uniform scan counts for 10 s at each of "
        "41 delays, and 10 × 10 s of singles for each input. The size of its error bars is then "
        "the target of a second run. Both are analysed by the joint fit. The share is the second "
        "run's whole counting time, over the first's without its searches for the dips. Errors "
        "are rms, uniform / targeted.",
        _harness.table(
            ["ports", "uniform", "median share", "worst share", "error bars", "true error"],
            map(row, (3, 5)),
        ),
    )
