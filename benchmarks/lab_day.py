"""How near `hom --optimize` comes to the best visibility, and how often `compare` is wrong."""

import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

from _harness import ROOT, publish, table

sys.path.insert(0, str(ROOT / "tests" / "support"))

import numpy as np
from scrambled import visibility_lost

from lab_driver.characterization import analyze
from lab_driver.offline import compare
from lab_driver.optics import fidelity, haar_unitary
from lab_driver.simulators import simulate_counts

STARTS, PAIRS = 10, 40


def optimizing(plates, name, **simulation):
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        lost = [
            visibility_lost(plates, n, Path(folder, str(n)), **simulation) for n in range(STARTS)
        ]
    before, after = np.transpose(lost)
    return [name, f"{np.median(before):.2f}", f"{np.median(after):.4f}", f"{after.max():.4f}"]


def comparing(name, device, **flaws):
    alarms, found, held = [], [], []
    for seed in range(PAIRS):
        truth = device(seed)
        modes = len(truth)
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
        held.append(
            change.interval[0] <= fidelity(truth, changed, lossy=True) <= change.interval[1]
        )
    counts = [*np.sum(alarms, axis=0), sum(found), sum(held)]
    return [name, *(f"{count} of {PAIRS}" for count in counts)]


def main():
    plates = [
        optimizing("qh", "quarter, half"),
        optimizing("qhq", "quarter, half, quarter"),
        optimizing("qhq", "the same, with a 50 times fainter source", pair_rate_hz=8e3),
    ]
    flaws = {"flaws": "ordinary", "path_loss_db": 0.0, "inner_loss": 0.0}
    compared = [
        comparing("Haar, 3 ports", partial(haar_unitary, 3)),
        comparing("Haar, 6 ports", partial(haar_unitary, 6)),
        comparing("Fourier, 4 ports", lambda seed: np.fft.fft(np.eye(4)) / 2),
        comparing("Haar, 4 ports, flawed", partial(haar_unitary, 4), **flaws),
    ]
    publish(
        __file__,
        "Optimizing a dip, and comparing results",
        "## `hom --optimize`",
        f"A balanced splitter whose two fibres bring random polarizations, {STARTS} times. The "
        "plates stand before one input, with zeros that are off by 20° rms. The figures are the "
        "best possible visibility less the true one at the angles found.",
        table(["Plates", "Before, median", "After, median", "After, worst"], plates),
        "## `compare`",
        "Simulated counts, fitted with 60 replicates. The flawed bench has the ordinary flaws but "
        "for loss inside, and draws them anew for each measurement. A false alarm "
        "is a difference between two measurements of one device, or one and the truth. The "
        "change is 0.1 rad in one path inside the device, and the interval is its fidelity's.",
        table(
            [
                "Device",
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
