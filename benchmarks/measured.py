"""The default model on other people's measured interferometers."""

import sys
import time

import _harness
import numpy as np

sys.path.insert(0, str(_harness.ROOT / "tests" / "support"))
import real_devices

DEVICES = _harness.DATA / "devices"


def walk():
    rows = []
    real_devices.walk_held_out(DEVICES / "walk_15x4", True)
    for singles in (True, False):
        misses, started = [], time.process_time()
        for seed in range(5):
            result, miss = real_devices.walk_held_out(DEVICES / "walk_15x4", singles, seed)
            misses.append(miss)
        seconds = (time.process_time() - started) / 5
        rows.append(
            [
                "with its laser powers" if singles else "without singles",
                f"{np.median(misses):.3f}",
                f"{max(misses):.3f}",
                f"{result.whole_error:.3f}",
                f"{seconds:.1f}",
            ]
        )
    return _harness.table(["data", "median rms", "worst rms", "whole error", "CPU time, s"], rows)


def reck():
    found = [real_devices.fidelity_to_target(each) for each in (DEVICES / "reck_6x6").iterdir()]
    fidelities = [fidelity for _, fidelity in found]
    return (
        f"{sum(result.model_fits for result, _ in found)} of {len(found)} settings fit, and "
        f"{sum(result.inputs[:3] == (0, 1, 2) for result, _ in found)} give inputs 1 to 3. Their "
        f"fidelity to what was programmed has the median {np.median(fidelities):.4f}, and the "
        f"lowest is {min(fidelities):.4f}."
    )


def bulk():
    rows = []
    for folder in sorted((DEVICES / "bulk_4x2").iterdir()):
        result, weighted, plain = real_devices.bulk(folder)
        fidelity = real_devices.fidelity_to_target(folder)[1]
        rows.append(
            [folder.name, f"{weighted:.3f}", f"{plain:.3f}", result.gamma, f"{fidelity:.4f}"]
        )
    header = [
        "setting",
        "rms, weighted by the errors",
        "rms, unweighted",
        "γ",
        "fidelity to the target",
    ]
    return _harness.table(header, rows)


def fourier():
    miss, lossy, ideal = (
        real_devices.fourier(DEVICES / "fourier_4x4", model=m)[1]
        for m in ("auto", "lossy", "unitary")
    )
    return (
        f"The fitted visibilities are within {miss:.4f} rms. With `--model lossy` that is "
        f"{lossy:.4f}, and with `--model unitary` {ideal:.4f}."
    )


def broome():
    ours, authors = real_devices.broome_distances(DEVICES / "broome_6x6")
    return (
        "From the authors' lossy matrix, `predict` misses the 60 measured three-photon "
        f"visibilities by {ours:.3f} on average. The paper's own prediction misses them by "
        f"{authors:.3f}."
    )


if __name__ == "__main__" and not DEVICES.is_dir():
    print("no measured devices; name their folder in LAB_DRIVER_TEST_DATA")
elif __name__ == "__main__":
    _harness.publish(
        __file__,
        "Real devices",
        "These data belong to those who measured them, and are not part of lab_driver. Each was "
        "fitted with `analyze` and its defaults, without bootstrap. None has spectra. A visibility "
        "is (C − Q) / C, with C the coincidences far from a dip and Q those at its centre. Ours "
        "come from `matrix` and `overlaps` alone; those of a scan, from a separate fit of its "
        "curves.",
        "## A quantum walk: 4 inputs and 15 outputs of 21 waveguides",
        "Measured by J. Carolan and C. Harrold, Bristol (github.com/nickjamesr/thesis): 525 curves "
        "against a stage's position. A random fifth of them is left out of the fit and predicted, "
        "five times. The rms is weighted by the visibilities' errors, after a factor common to "
        "each scan, which a drifting source hides.",
        walk(),
        "## A programmable six-mode chip",
        "Measured in Bristol (the same repository): singles of all inputs, and coincidences at the "
        "dip's centre among inputs 1 to 3.",
        reck(),
        "## A bulk interferometer: 2 inputs and 4 outputs",
        "Measured by N. Russell, Bristol (the same repository). The table compares fitted with "
        "measured visibilities. One curve of setting 08 is so faint that its own error is 0.06.",
        bulk(),
        "## A Fourier chip",
        "Measured by R. Rocco (github.com/fairfriend92/boson_sampler_tomography): singles, and 36 "
        "visibilities without error bars.",
        fourier(),
        "## Three photons in six modes",
        "Measured by Broome et al., Science 339, 794 (2013).",
        broome(),
    )
