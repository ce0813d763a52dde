"""γ from one splitter, then three more reflectivities from their dips alone.

This is the comparison of Dhand, Khalid, Lu and Sanders (arXiv:1508.00283), on simulated counts. For
measured ones, take each dip from ``lab_driver.formats.read_dip``.
"""

import numpy as np

from lab_driver.characterization import fit_dip, reflectivity_from_singles
from lab_driver.optics import Envelope
from lab_driver.simulators import simulate_counts


def measure(reflectivity, seed):
    r, t = np.sqrt([reflectivity, 1 - reflectivity])
    counts = simulate_counts([[r, t], [t, -r]], seed=seed, gamma=0.93)
    scan, singles = counts.scans[0], [each.counts.sum(axis=0) for each in counts.singles]
    dip = fit_dip(scan.delay_fs, scan.counts[0], Envelope.from_spectra(*counts.spectra))
    return dip, reflectivity_from_singles(np.transpose(singles))


dip, known = measure(0.48, seed=0)
gamma = dip.gamma(known)
print(f"γ = {gamma}")
for seed, reflectivity in enumerate((0.1, 0.25, 0.35), 1):
    dip, from_singles = measure(reflectivity, seed)
    print(f"from its dip {dip.reflectivity(gamma)}; from its singles {from_singles}")
