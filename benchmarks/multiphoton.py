"""Permanents, distributions, immanants and D-matrices, beside the peers."""

import time

import _harness
import exqalibur
import numpy as np
import perceval as pcvl
import thewalrus

from lab_driver.multiphoton import distribution, immanant, permanent
from lab_driver.optics import haar_unitary
from lab_driver.representations import d_matrix, partitions


def wall_seconds(work):
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def permanents(size):
    matrix, repeats = (
        np.ascontiguousarray(haar_unitary(40, size)[:size, :size]),
        1 + 2 * (size < 25),
    )
    ours, walrus, other = (
        _harness.cpu_seconds(work, repeats, warm_up=size == 20)
        for work in (
            lambda: permanent(matrix, threads=1),
            lambda: thewalrus.perm(matrix, method="bbfg"),
            lambda: exqalibur.permanent_cx(matrix, "glynn"),
        )
    )
    threaded = min(wall_seconds(lambda: permanent(matrix, threads=2)) for _ in range(3))
    peers = (f"{1e3 * t:.0f} ({t / ours:.1f}×)" for t in (walrus, other))
    return [size, f"{1e3 * ours:.0f}", *peers, f"{1e3 * threaded:.0f}"]


def distributions():
    unitary, states = haar_unitary(12, 0), haar_unitary(9, 1)[:4, :6]
    states /= np.linalg.norm(states, axis=0)

    def peer():
        noise = pcvl.NoiseModel(indistinguishability=0.9)
        processor = pcvl.Processor("SLOS", pcvl.Unitary(pcvl.Matrix(unitary)), noise=noise)
        processor.min_detected_photons_filter(6)
        processor.with_input(pcvl.BasicState([1] * 6 + [0] * 6))
        processor.probs(precision=0)

    ours = _harness.cpu_seconds(lambda: distribution(unitary, range(6), states.conj().T @ states))
    theirs = _harness.cpu_seconds(peer, 1)
    return (
        f"All 12,376 outcomes of 6 photons in 12 modes take {1e3 * ours:.0f} ms for a random "
        f"complex Gram matrix. Perceval 1.3.1 takes {theirs:.1f} s for a uniform overlap: "
        f"{theirs / ours:.0f} times as long."
    )


def immanants():
    matrix = haar_unitary(10, 0)
    immanant(matrix[:4, :4], (2, 2))
    times = [
        _harness.cpu_seconds(lambda p=p: immanant(matrix, p), 1, warm_up=False)
        for p in partitions(10)
    ]
    return f"The slowest of the {len(times)} immanants at n = 10 takes {1e3 * max(times):.0f} ms."


def d_matrices(modes, partition):
    unitary = haar_unitary(modes, 0)
    first, again = (
        _harness.cpu_seconds(lambda: d_matrix(unitary, partition), 1, warm_up=False)
        for _ in range(2)
    )
    return [modes, partition, len(d_matrix(unitary, partition)), f"{first:.2f}", f"{again:.2f}"]


if __name__ == "__main__":
    d_matrix(haar_unitary(3, 0), (2, 1))
    irreps = [(2, (999,)), (3, (18, 9)), (4, (6, 4, 2)), (5, (4, 3, 2, 1)), (8, (3, 2))]
    _harness.publish(
        __file__,
        "Multi-photon speed",
        "CPU time on one core, compilation aside.",
        "## Permanents",
        "Milliseconds for a complex matrix. The last column is the wall time of two threads.",
        _harness.table(
            ["n", "ours", "thewalrus 0.22.0", "exqalibur", "ours, 2 threads"],
            map(permanents, (20, 22, 24, 26)),
        ),
        "## Distributions and immanants",
        distributions(),
        immanants(),
        "## D-matrices",
        "Seconds. The first call for an irrep also builds its basis.",
        _harness.table(
            ["n", "partition", "dimension", "first", "again"], [d_matrices(*i) for i in irreps]
        ),
    )
