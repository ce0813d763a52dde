"""Jobs with random faults and kills. An argument gives another number of runs than 300."""

import sys
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import _harness
import numpy as np

sys.path.insert(0, str(_harness.ROOT / "tests" / "support"))
from soak_jobs import JOBS
from soak_run import soak


def row(job, runs):
    off = np.array([run.error_bars_off for run in runs])
    spread = ["", ""] if np.isnan(off).all() else [f"{f(off):.2f}" for f in (np.median, np.max)]
    return [job, len(runs), sum(run.parts for run in runs), *spread, sum(not r.fits for r in runs)]


def named(seed):
    try:
        return soak(seed)
    except Exception as error:
        error.add_note(f"with the seed {seed}")
        raise


if __name__ == "__main__":
    with ThreadPoolExecutor(2) as pool:
        runs = list(pool.map(named, range(int(sys.argv[1]) if sys.argv[1:] else 300)))
    assert not any(run.fits and run.error_bars_off > 5 for run in runs), "wrong, and said to fit"
    _harness.publish(
        __file__,
        "Runs that are struck and resumed",
        f"{len(runs)} seeded jobs. Each is struck once or twice, and resumed until it is done. The "
        "three-photon scans and the runs by hand, whose operator often takes a wrong input, use "
        "simulated drivers. The others use the real drivers and emulated wires, with four more "
        "random faults armed and 8 µm of backlash. Chips have 2 ports, and other devices 3.",
        "The script fails if a job hangs, if an acknowledged point is lost or counted twice, if a "
        "signal or `off` leaves a stage moving or a shutter open, or if a result fits while it is "
        "5 error bars off. None did.",
        _harness.table(
            ["job", "runs", "parts", "median error / error bars", "largest", "said not to fit"],
            [row(job, [run for run in runs if run.job == job]) for job in JOBS],
        ),
        _harness.table(
            ["what struck", "times"], sum((run.struck for run in runs), Counter()).most_common()
        ),
    )
