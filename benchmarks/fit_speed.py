"""The time and memory of the joint fit."""

import json
import subprocess
import sys
import tempfile
from pathlib import Path

import _harness

from lab_driver.characterization import analyze
from lab_driver.formats import read_count_tables, write_count_tables
from lab_driver.optics import frobenius_error, haar_unitary
from lab_driver.simulators import simulate_counts

sys.path.insert(0, str(_harness.ROOT / "tests" / "support"))
from scenarios import published_curves


def five_ports():
    counts = [simulate_counts(haar_unitary(5, seed), seed=seed) for seed in range(11)]
    one, many = (
        sorted(_harness.cpu_seconds(lambda c=c, n=n: analyze(c, bootstrap=n), 1) for c in some)
        for n, some in ((0, counts), (1000, counts[:3]))
    )
    return (
        f"At 5 ports a fit takes {1e3 * one[5]:.0f} ms, and {many[1]:.1f} s with 1000 bootstrap "
        "replicates."
    )


def from_tables(folder, modes, bootstrap):
    """Run in a process of its own, so that the peak memory is this fit's."""
    analyze(simulate_counts(haar_unitary(3, 0), seed=0), bootstrap=0)
    found = []
    reading = _harness.cpu_seconds(lambda: found.append(read_count_tables(folder)), 1, False)
    fitting = _harness.cpu_seconds(
        lambda: found.append(analyze(found[0], bootstrap=bootstrap)), 1, False
    )
    status = Path("/proc/self/status").read_text()
    peak_mb = int(status.partition("VmHWM:")[2].split()[0]) // 1024
    error = frobenius_error(found[1].unitary, haar_unitary(modes, 0))
    print(json.dumps([f"{reading:.2f}", f"{fitting:.2f}", peak_mb, f"{error:.3f}"]))


def row(modes, bootstrap=0):
    counts = published_curves(simulate_counts(haar_unitary(modes, 0), seed=0))
    with tempfile.TemporaryDirectory() as folder:
        write_count_tables(counts, folder)
        done = subprocess.run(
            [sys.executable, __file__, folder, str(modes), json.dumps(bootstrap)],
            stdout=subprocess.PIPE,
        )
    return [modes, sum(len(scan.outputs) for scan in counts.scans), *json.loads(done.stdout)]


if __name__ == "__main__" and len(sys.argv) > 1:
    from_tables(sys.argv[1], *map(json.loads, sys.argv[2:]))
elif __name__ == "__main__":
    _harness.publish(
        __file__,
        "Speed of the joint fit",
        "CPU time on one core, compilation aside, at the counts of [accuracy](accuracy.md). No "
        "packaged peer does this job.",
        five_ports(),
        "From count tables of the (2m − 3)² published curves with 41 delays each, and error bars "
        "from the Fisher information (`--bootstrap 0`). Memory is the peak of the whole process.",
        _harness.table(
            ["ports", "curves", "reading, s", "fitting, s", "MB", "true error"],
            map(row, (4, 8, 16, 32, 48, 64)),
        ),
        "With the default bootstrap, fitting 32 ports takes {3} s and {4} MB.".format(
            *row(32, None)
        ),
    )
