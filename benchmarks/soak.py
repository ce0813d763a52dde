"""200 runs with random faults and kills."""

import sys
from collections import Counter
from concurrent.futures import ThreadPoolExecutor

import _harness
import numpy as np

sys.path.insert(0, str(_harness.ROOT / "tests" / "support"))
from soak_run import soak

RUNS = 200

if __name__ == "__main__":
    with ThreadPoolExecutor(2) as pool:
        struck, parts, ratios, fits = zip(*pool.map(soak, range(RUNS)), strict=True)
    _harness.publish(
        __file__,
        "Runs that are struck and resumed",
        f"{RUNS} seeded characterizations of 3 ports, through the real drivers and emulated wires. "
        "Each has four random faults armed, is ended once or twice by force, and is resumed. The "
        "script fails if a run hangs, or if an acknowledged point is lost or counted twice.",
        f"All finished, in {sum(parts)} parts. The true error over the error bars has a median of "
        f"{np.median(ratios):.2f} and a maximum of {max(ratios):.2f}. The model was said not to "
        f"fit in {RUNS - sum(fits)} of them.",
        _harness.table(["what struck", "times"], sum(struck, Counter()).most_common()),
    )
