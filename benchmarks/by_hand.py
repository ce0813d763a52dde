"""Wrong plugs that are caught, and the re-plugs that a target error needs."""

import sys
import warnings

import _harness
import numpy as np

sys.path.insert(0, str(_harness.ROOT / "tests" / "support"))
from student import brief_bench, careless, measured, score

from lab_driver.bench import dry_run, simulated_bench

SEEDS = range(200, 210)
TARGET_SEEDS = range(200, 206)
TARGETS = {3: 0.005, 5: 0.01}


def plugs(modes):
    runs = (measured(brief_bench(modes, seed), careless(modes, seed)) for seed in SEEDS)
    caught, made, false, right = sum(score(student.questions) for student, _ in runs)
    return [modes, f"{caught} of {made}", f"{false} of {right}"]


def target(modes):
    replugs, times_s, reached = [], [], 0
    for seed in TARGET_SEEDS:
        bench = simulated_bench(modes, simulation={"seed": seed})
        student, by_hand = measured(bench, target_error=TARGETS[modes])
        replugs.append(len(student.questions))
        times_s.append(sum(point.duration_s for point in by_hand.points))
        reached += not any("not reached" in warning for warning in by_hand.warnings)
    plain = dry_run(bench | {"router": {"driver": "manual"}}).replugs
    spread = f"{np.median(replugs):g} ({max(replugs)})"
    within = sum(count <= 1.3 * plain for count in replugs)
    return [modes, TARGETS[modes], plain, spread, within, reached, f"{np.median(times_s):.0f} s"]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    _harness.publish(
        __file__,
        "Moving the fibres by hand",
        f"A simulated operator measures {len(SEEDS)} random devices of each size, on benches with "
        "the ordinary flaws. At random, the operator forgets a fibre or takes a wrong input. Only "
        "mistakes that counts can show are made: none puts a lone source into an input that has "
        "not been lit yet, and none concerns the spectrometer.",
        _harness.table(["ports", "mistakes caught", "right plugs doubted"], map(plugs, (3, 5))),
        f"On {len(TARGET_SEEDS)} benches of each size without flaws, a careful operator measures "
        "to a target error.",
        _harness.table(
            [
                *("ports", "target", "re-plugs without a target", "with it: median (most)"),
                *("runs within 1.3 times", "runs that reached it", "median counting time"),
            ],
            map(target, TARGETS),
        ),
    )
