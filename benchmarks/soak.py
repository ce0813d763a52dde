"""Jobs with random faults and kills. 300 of them, or as many as begin within given minutes."""

import math
import multiprocessing
import sys
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor

import _harness
import numpy as np

sys.path.insert(0, str(_harness.ROOT / "tests" / "support"))
from soak_jobs import JOBS, READINGS, REPORT_EVERY
from soak_run import soak

# A job spends about half of its time waiting for a fault to pass.
WORKERS = 4
END = time.monotonic() + 60 * float(sys.argv[1]) if sys.argv[1:] else math.inf


def row(job, runs):
    off = np.array([run.error_bars_off for run in runs])
    spread = ["", ""] if np.isnan(off).all() else [f"{f(off):.2f}" for f in (np.median, np.max)]
    return [job, len(runs), sum(run.parts for run in runs), *spread, sum(not r.fits for r in runs)]


def attempt(seed):
    if time.monotonic() > END:
        return None
    try:
        return soak(seed)
    except Exception as error:
        print(failure := f"seed {seed}: {error!r}", file=sys.stderr, flush=True)
        return failure


if __name__ == "__main__":
    with ProcessPoolExecutor(WORKERS, multiprocessing.get_context("spawn")) as pool:
        outcomes = list(filter(None, pool.map(attempt, range(300))))
    runs = [run for run in outcomes if not isinstance(run, str)]
    failures = [
        run if isinstance(run, str) else f"seed {seed}: fits, {run.error_bars_off:.1f} bars off"
        for seed, run in enumerate(outcomes)
        if isinstance(run, str) or (run.fits and run.error_bars_off > 5)
    ]
    _harness.publish(
        __file__,
        "Runs that are struck and resumed",
        f"{len(outcomes)} seeded jobs. Each is struck once or twice, and resumed until it is done. "
        "The three-photon scans and the runs by hand, whose operator often takes a wrong input, "
        "use simulated drivers. The others use the real drivers and emulated wires, with four more "
        "random faults armed and 8 µm of backlash. Chips have 2 ports, and other devices 3. "
        f"A calibration takes {READINGS} readings, and one job in {REPORT_EVERY} draws its report.",
        "A job fails the test if it hangs, if an acknowledged point is lost or counted twice, if a "
        "signal or `off` leaves a stage moving or a shutter open, or if a result fits while it is "
        f"5 error bars off. Failures: {'; '.join(failures) or 'none'}.",
        _harness.table(
            ["job", "runs", "parts", "median error / error bars", "largest", "said not to fit"],
            [row(job, [run for run in runs if run.job == job]) for job in JOBS],
        ),
        _harness.table(
            ["what struck", "times"], sum((run.struck for run in runs), Counter()).most_common()
        ),
    )
    sys.exit(bool(failures))
