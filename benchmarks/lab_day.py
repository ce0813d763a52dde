"""How near `hom --optimize` comes to the best visibility, and how often `compare` is wrong."""

import sys
import tempfile
import warnings
from pathlib import Path

from _harness import ROOT, publish, table

sys.path.insert(0, str(ROOT / "tests" / "support"))

import numpy as np
from scrambled import visibility_lost

from lab_driver.characterization import analyze
from lab_driver.offline import compare
from lab_driver.optics import fidelity, haar_unitary
from lab_driver.simulators import simulate_counts

STARTS, PAIRS = 12, 60


def optimizing(plates, name, **simulation):
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        lost = [
            visibility_lost(plates, n, Path(folder, str(n)), **simulation) for n in range(STARTS)
        ]
    before, after = np.transpose(lost)
    return [name, f"{np.median(before):.2f}", f"{np.median(after):.4f}", f"{after.max():.4f}"]


def comparing(modes, flaws):
    alarms, found, held = [], [], []
    for seed in range(PAIRS):
        truth = haar_unitary(modes, seed)
        phases = np.exp(0.1j * (np.arange(modes) == 0))
        inner = haar_unitary(modes, 1000 + seed)
        changed = truth @ inner @ np.diag(phases) @ inner.conj().T
        first, again, other = (
            analyze(simulate_counts(each, seed=3 * seed + k, **flaws), bootstrap=60, seed=k)
            for k, each in enumerate((truth, truth, changed))
        )
        alarms.append([compare(first, again).differs, compare(again, truth).differs])
        change = compare(first, other)
        found.append(change.differs)
        held.append(change.interval[0] <= fidelity(truth, changed) <= change.interval[1])
    counts = [*np.sum(alarms, axis=0), sum(found), sum(held)]
    return [modes, *(f"{count} of {PAIRS}" for count in counts)]


def main():
    plates = [
        optimizing("qh", "quarter, half"),
        optimizing("qhq", "quarter, half, quarter"),
        optimizing("qhq", "the same, with a 50 times fainter source", pair_rate_hz=8e3),
    ]
    compared = [comparing(modes, {}) for modes in (2, 3, 5, 8)]
    publish(
        __file__,
        "Optimizing a dip, and comparing results",
        "## `hom --optimize`",
        f"A balanced splitter whose two fibres bring random polarizations, {STARTS} times. The "
        "plates stand before one input, with zeros that are off by 20° rms. The figures are the "
        "best possible visibility less the true one at the angles found.",
        table(["Plates", "Before, median", "After, median", "After, worst"], plates),
        "## `compare`",
        "Haar-random devices on a clean simulated bench, fitted with 60 replicates. A false alarm "
        "is a difference between two measurements of one device, or one and the truth. The "
        "change is 0.1 rad in one path inside the device, and the interval is its fidelity's.",
        table(
            [
                "Ports",
                "False alarms",
                "With the truth",
                "Change found",
                "Interval holds",
            ],
            compared,
        ),
    )


if __name__ == "__main__":
    main()
