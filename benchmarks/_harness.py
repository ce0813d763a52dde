"""Timing and publishing, shared by the benchmarks. Import it before NumPy."""

import os
import platform
import statistics
import time
from pathlib import Path

for _variable in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[_variable] = "1"
os.environ["OPHYD_CONTROL_LAYER"] = "dummy"
os.environ["MPLBACKEND"] = "Agg"

ROOT = Path(__file__).parents[1]
PAGES = ROOT / "docs" / "benchmarks"
DATA = Path(os.environ.get("LAB_DRIVER_TEST_DATA", ROOT.parent / "shared" / "data"))


def cpu_seconds(work, repeats=5, warm_up=True):
    """Return the median CPU time of a call, compilation aside."""
    if warm_up:
        work()
    times = []
    for _ in range(repeats):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return statistics.median(times)


def table(header, rows):
    """Return a Markdown table."""
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines)


def _processor():
    info = Path("/proc/cpuinfo")
    lines = info.read_text(encoding="utf-8").splitlines() if info.exists() else []
    names = [line.split(":")[1].strip() for line in lines if line.startswith("model name")]
    return names[0] if names else platform.processor()


def publish(script, title, *paragraphs):
    """Write the page of the benchmark whose ``__file__`` is ``script``."""
    name = Path(script).stem
    origin = (
        f"Written by `python benchmarks/{name}.py` on {_processor()} ({os.cpu_count()} cores), "
        f"Python {platform.python_version()}."
    )
    text = "\n\n".join([f"# {title}", *(part.strip() for part in paragraphs), origin]) + "\n"
    (PAGES / f"{name}.md").write_text(text, encoding="utf-8")
    print(text)
