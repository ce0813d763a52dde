"""Reading tables beside numpy.loadtxt, and the command ``count`` beside ptufile and tttrlib."""

import os
import resource
import statistics
import struct
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import _harness
import numpy as np

from lab_driver.formats import read_spectrum, read_tags
from lab_driver.formats._table import Table

ROWS, RECORDS = 10**6, 10**7
COUNT = [sys.executable, "-m", "lab_driver", "count"]
LOADERS = {
    "ptufile": "import ptufile, sys; ptufile.PtuFile(sys.argv[1]).decode_records()",
    "tttrlib": "import sys, tttrlib; tttrlib.TTTR(sys.argv[1], 'PTU')",
}


def every_column(path):
    table = Table(path, max_bytes=10**9)
    return [table.numbers(column) for column in table.numeric_columns]


def every_tag(path):
    return sum(len(times) for times, _ in read_tags(path))


def table_rows(folder):
    rng = np.random.default_rng(0)
    times, channels = rng.integers(200_000, size=ROWS).cumsum(), rng.integers(1, 9, ROWS)
    axis, counts = np.linspace(700, 900, ROWS), rng.poisson(50 + 900 * np.hanning(ROWS) ** 9)
    ports = [rng.integers(1, 30, ROWS) for _ in range(4)]
    cases = {
        "tags in ps": (every_tag, "channel,time_ps", "%d,%d", [channels, times]),
        "tags in ns": (every_tag, "channel,time_ns", "%d,%.3f", [channels, times / 1e3]),
        "a spectrum's numbers": (every_column, "nm,counts", "%.5f,%d", [axis, counts]),
        "the same, checked as a spectrum": (read_spectrum, "nm,counts", "%.5f,%d", [axis, counts]),
        "coincidences": (
            every_column,
            "a,b,i,j,fs,n",
            "%d,%d,%d,%d,%.2f,%d",
            [*ports, axis, counts],
        ),
        "19 digits": (every_column, "x,y", "%.18e,%.18e", rng.normal(size=(2, ROWS))),
    }
    for name, (read, header, form, columns) in cases.items():
        path, rows = folder / "table.csv", zip(*(each.tolist() for each in columns), strict=True)
        path.write_text("\n".join([header, *(form % row for row in rows), ""]))
        kind = float if "f" in form or "e" in form else np.int64

        def theirs(path=path, kind=kind):
            return np.loadtxt(path, kind, delimiter=",", skiprows=1)

        works = (lambda read=read, path=path: read(path)), theirs
        turns = [[_harness.cpu_seconds(work, 1, not turn) for work in works] for turn in range(9)]
        ours, peer = np.median(turns, axis=0)
        yield [name, f"{ROWS / ours / 1e6:.1f}", f"{ROWS / peer / 1e6:.1f}", f"{peer / ours:.1f}"]


def write_ptu(path, repeats):
    """HydraHarp T2 records of four channels at ten million tags a second."""
    rng = np.random.default_rng(0)
    times = rng.exponential(1e5, RECORDS).cumsum().astype(np.int64)
    words, overflow = (rng.integers(4, size=RECORDS) << 25 | times % 2**25), 127 << 25 | 1
    words = np.insert(words, [*np.flatnonzero(np.diff(times >> 25)) + 1, RECORDS], overflow)
    fields = {
        "TTResultFormat_TTTRRecType": 0x01010204,
        "TTResultFormat_BitsPerRecord": 32,
        "Measurement_Mode": 2,
        "Measurement_SubMode": 0,
        "TTResult_NumberOfRecords": repeats * len(words),
    }
    with path.open("wb") as file:
        file.write(b"PQTTTR\0\0" + b"1.0.00\0\0")
        for name, value in fields.items():
            file.write(struct.pack("<32siIq", name.encode(), -1, 0x10000008, value))
        for name in (b"MeasDesc_GlobalResolution", b"MeasDesc_Resolution"):
            file.write(struct.pack("<32siId", name, -1, 0x20000008, 1e-12))
        file.write(struct.pack("<32siIq", b"Header_End", -1, 0xFFFF0008, 0))
        for _ in range(repeats):
            file.write(words.astype("<u4").tobytes())


def run(command, **environment):
    """Return a command's CPU and wall time."""
    before, start = resource.getrusage(resource.RUSAGE_CHILDREN), time.perf_counter()
    subprocess.run(command, check=True, capture_output=True, env=os.environ | environment)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return sum(after[:2]) - sum(before[:2]), time.perf_counter() - start


def command_rows(folder):
    for repeats in (1, 3, 5, 20):
        write_ptu(path := folder / "tags.ptu", repeats)
        commands = [[*COUNT, path, "--workers", "1"], [*COUNT, path]]
        commands += [[sys.executable, "-c", code, path] for code in LOADERS.values()]
        # The first turn fills the caches. The others take turns, so that a busy moment slows all.
        turns = [list(map(run, commands)) for _ in range(4 if repeats == 1 else 3)]
        typical = np.median(turns[-3:], axis=0)
        cells = (f"{cpu_s:.2f} / {clock_s:.2f}" for cpu_s, clock_s in typical)
        yield [f"{repeats * RECORDS:.0e}", *cells, f"{typical[0, 1] / typical[1, 1]:.2f}"]


def start_rows(folder):
    (path := folder / "tiny.csv").write_text("channel,time_ps\n1,0\n2,400\n1,9000\n")
    run([*COUNT, path])
    for use in ("first, with compilation", "every later one"):
        caches = [folder / f"cache{n}" for n in range(3)]
        times = [run([*COUNT, path], NUMBA_CACHE_DIR=str(cache))[0] for cache in caches]
        yield [use, f"{statistics.median(times):.2f}"]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        # Every installed package has its byte code, so a checkout gets it too.
        os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
        os.environ["PYTHONPYCACHEPREFIX"] = str(folder / "bytecode")
        _harness.publish(
            __file__,
            "Reading files",
            "## Tables",
            "A million rows of CSV, in millions of rows for each second of CPU time. Our time "
            "includes finding the separator, the header and the columns.",
            _harness.table(["table", "lab_driver", "numpy.loadtxt", "ratio"], table_rows(folder)),
            "## The whole command on a PTU file",
            "`lab-driver count` starts, reads, counts all singles, pairs and patterns, and prints. "
            "ptufile 2026.2.6 and tttrlib 0.26.2 start and load the records into memory. Each "
            "cell is seconds of CPU time / seconds on the clock, with the file in the disk cache.",
            _harness.table(
                ["tags", "count, one core", "count", *LOADERS, "gain of all cores"],
                command_rows(folder),
            ),
            "The gain is the clock time on one core over that on all. It is diluted by the start, "
            "in which Python loads NumPy, LLVM and the command line, and which decides the time "
            "of a small file. Other work takes the gain away: the load average during this run "
            f"was {os.getloadavg()[0]:.1f}, of which this script causes about 1.",
            "## Starting",
            "`lab-driver count` on three tags, in seconds of CPU time.",
            _harness.table(["use", "seconds"], start_rows(folder)),
        )
