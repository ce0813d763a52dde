"""The time and memory of the joint fit."""

import json
import statistics
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import _harness

from lab_driver.characterization import analyze
from lab_driver.formats import read_count_tables, write_count_tables
from lab_driver.optics import haar_unitary
from lab_driver.simulators import simulate_counts

sys.path.insert(0, str(_harness.ROOT / "tests" / "support"))
import scenarios


def five_ports():
    rows = []
    for flaws, model, bootstrap in (
        (None, "unitary", 0),
        (None, "auto", 0),
        ("ordinary", "auto", 0),
        (None, "auto", 200),
        ("ordinary", "auto", 200),
    ):
        times = []
        for seed in range(5 if bootstrap else 15):
            counts = simulate_counts(haar_unitary(5, seed), seed=seed, flaws=flaws)
            work = partial(analyze, counts, bootstrap=bootstrap, model=model)
            times.append(_harness.cpu_seconds(work, 1, warm_up=not seed))
        figures = (f"{1e3 * value:.0f}" for value in (statistics.median(times), max(times)))
        rows.append([flaws or "clean", model, bootstrap, *figures])
    return _harness.table(["bench", "model", "replicates", "median, ms", "longest, ms"], rows)


def bench_of(modes, flaws):
    truth, counts = scenarios.flawed(haar_unitary(modes, 0), 0, flaws=flaws)
    return truth, scenarios.published_curves(counts)


def peak_mb():
    status = Path("/proc/self/status").read_text()
    return round(int(status.partition("VmHWM:")[2].split()[0]) * 1024e-6)


def largest_demo():
    """Run in a process of its own, too."""
    from lab_driver.bench import demo

    with tempfile.TemporaryDirectory() as folder:
        outcome = demo(64, out=Path(folder) / "run")
        report_mb = outcome.report.stat().st_size / 1e6
    print(
        f"`demo --modes 64` measures all 2016 curves of each scan, fits them with bootstrap and "
        f"writes a report of {report_mb:.1f} MB. It takes {time.process_time():.0f} s and "
        f"{peak_mb()} MB. Its true error is {scenarios.miss(outcome.result, outcome.truth):.3f}, "
        f"with error bars of {outcome.result.whole_error:.3f}."
    )


def from_tables(folder, modes, flaws, model):
    """Run in a process of its own, so that the peak memory is this fit's."""
    analyze(bench_of(4, "ordinary")[1], bootstrap=0)
    found = []
    reading = _harness.cpu_seconds(lambda: found.append(read_count_tables(folder)), 1, False)
    fitting = _harness.cpu_seconds(
        lambda: found.append(analyze(found[0], bootstrap=0, model=model)), 1, False
    )
    error = scenarios.miss(found[1], bench_of(modes, flaws)[0])
    print(json.dumps([f"{reading:.2f}", f"{fitting:.2f}", peak_mb(), f"{error:.3f}"]))


def row(modes, flaws, model):
    with tempfile.TemporaryDirectory() as folder:
        write_count_tables(bench_of(modes, flaws)[1], folder)
        arguments = map(json.dumps, (modes, flaws, model))
        done = subprocess.run(
            [sys.executable, __file__, folder, *arguments], stdout=subprocess.PIPE
        )
    return [modes, flaws or "clean", model, *json.loads(done.stdout)]


if __name__ == "__main__" and sys.argv[1:] == ["demo"]:
    largest_demo()
elif __name__ == "__main__" and len(sys.argv) > 1:
    from_tables(sys.argv[1], *map(json.loads, sys.argv[2:]))
elif __name__ == "__main__":
    kinds = ((None, "unitary"), (None, "auto"), ("ordinary", "auto"))
    _harness.publish(
        __file__,
        "Speed of the joint fit",
        "CPU time on one core, compilation aside, at the counts of [accuracy](accuracy.md), on a "
        "clean bench and on [the ordinary one](flaws.md). No packaged peer does this job.",
        "## Five ports",
        five_ports(),
        "## Up to 64 ports",
        "From count tables of the (2m − 3)² published curves with 41 delays each, without "
        "bootstrap. Memory is the peak of the whole process.",
        _harness.table(
            ["ports", "bench", "model", "reading, s", "fitting, s", "MB", "true error"],
            [row(modes, *kind) for modes in (8, 16, 32, 64) for kind in kinds],
        ),
        subprocess.check_output([sys.executable, __file__, "demo"], text=True),
    )
