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
    content = simulated_bench(modes, measurement=measurement, simulation={"seed": seed})
    with tempfile.TemporaryDirectory() as folder, Bench(content) as bench:
        result = characterize(bench, folder, callbacks=[recording], **goals).result
        true_error = frobenius_error(result.unitary, bench.table.unitary)
    aligned = np.sqrt(np.mean([frobenius_error(r, result.unitary) ** 2 for r in result.replicates]))
    seconds = sum(point.duration_s for point in recording.points if goals or point.step != "search")
    return seconds, result.error, aligned, true_error


def row(modes):
    uniform = np.array([run(modes, seed, LONG) for seed in range(SEEDS)])
    aimed = np.array([run(modes, s, {}, target_error=uniform[s, 1]) for s in range(SEEDS)])
    time, *errors = (aimed / uniform).T
    shares = [time, time * errors[0] ** 2, time * errors[1] ** 2]
    true = np.sqrt(np.mean([uniform[:, 3] ** 2, aimed[:, 3] ** 2], axis=1))
    return [
        modes,
        f"{np.median(uniform[:, 0]):.0f} s",
        *(f"{np.median(share):.2f} ({share.max():.2f})" for share in shares),
        f"{true[0]:.4f} / {true[1]:.4f}",
    ]


if __name__ == "__main__":
    _harness.publish(
        __file__,
        "Measuring towards a target",
        f"On {SEEDS} simulated benches of each size, the uniform scan counts for 10 s at each of "
        "41 delays, and 10 × 10 s of singles for each input. The size of its error bars is then "
        "the target of a second run. Both are analysed by the joint fit.",
        "Each share is the second run's whole counting time over the first's without its searches "
        "for the dips: the median, and the worst in brackets. The last two go as 1 / error² "
        "to equal errors, as reported and after the best port phases. The true errors are rms and "
        "unscaled, uniform / targeted.",
        _harness.table(
            ["ports", "uniform", "as run", "equal error bars", "equal aligned error", "true error"],
            map(row, (3, 5)),
        ),
    )
