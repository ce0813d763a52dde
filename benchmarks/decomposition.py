"""The time to decompose, beside the ``interferometer`` package."""

import sys

import _harness
import interferometer
import numpy as np

from lab_driver.decomposition import decompose
from lab_driver.optics import haar_unitary

sys.path.insert(0, str(_harness.ROOT / "tests" / "support"))
from circuit_oracle import hard_matrices, multiply

SCHEMES = [("reck", 1), ("clements", 1), ("spatial-internal", 2), ("spatial-internal", 8)]
SIZES = (32, 64, 128, 256, 512)
PEERS = {
    "reck": interferometer.triangle_decomposition,
    "clements": interferometer.square_decomposition,
}


def seconds(modes, scheme, internal=1, listed=False):
    unitary = haar_unitary(modes, 0)

    def work():
        circuit = decompose(unitary, scheme, internal)
        return circuit.elements if listed else circuit

    return _harness.cpu_seconds(work, 3)


def beside_peer(scheme):
    theirs = _harness.cpu_seconds(lambda: PEERS[scheme](haar_unitary(128, 0)), 1, warm_up=False)
    ours = [seconds(128, scheme, listed=listed) for listed in (False, True)]
    return [scheme, f"{theirs:.1f} s", *(f"{1e3 * t:.0f} ms, {theirs / t:.0f}×" for t in ours)]


def growth(scheme, internal):
    times = [seconds(modes, scheme, internal) for modes in SIZES]
    worst = max(
        abs(multiply(decompose(u, scheme, internal).to_json()["elements"], 128, internal) - u).max()
        for u in hard_matrices(128).values()
    )
    power = np.log2(times[-1] / times[-2])
    return [scheme, internal, *(f"{t:.2g}" for t in times), f"{power:.1f}", f"{worst:.1e}"]


if __name__ == "__main__":
    _harness.publish(
        __file__,
        "Decomposition speed",
        "CPU time on one core, for Haar-random matrices, compilation aside.",
        "## At 128 modes",
        _harness.table(
            ["scheme", "interferometer 1.1.2", "ours", "ours, with the list of elements"],
            map(beside_peer, PEERS),
        ),
        "## Growth",
        "Seconds at each number of modes. The power is that from 256 to 512, and 3 is cubic. The "
        "error is the worst entry of the elements' product at 128 modes, over 14 matrices with "
        "exact zeros, repeated singular values or entries of 1e-9.",
        _harness.table(
            ["scheme", "internal", *SIZES, "power", "error"], [growth(*each) for each in SCHEMES]
        ),
    )
