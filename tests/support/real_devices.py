"""Figures of merit on other people's measured devices."""

import csv
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.optimize import least_squares

from lab_driver.characterization import analyze
from lab_driver.formats import read_count_tables, read_matrix
from lab_driver.multiphoton import predict
from lab_driver.optics import fidelity


def broome_distances(folder):
    """Return the mean distance from the measured three-photon visibilities: ours, and the authors'.

    The matrix and the visibilities are those of Broome et al., Science 339, 794 (2013).
    """
    matrix, distances = read_matrix(Path(folder) / "matrix.txt"), []
    with (Path(folder) / "visibilities_3photon.csv").open(encoding="utf-8") as file:
        for row in csv.DictReader(file):
            inputs, outputs = ([int(n) - 1 for n in row[k].split()] for k in ("inputs", "outputs"))
            apart, together = (
                predict(matrix, inputs, (1, 1, 1), outputs=outputs, gamma=g).probabilities[1, 1, 1]
                for g in (0, 1)
            )
            predicted = np.array([1 - together / apart, float(row["authors_prediction"])])
            distances.append(np.abs(predicted - float(row["measured_visibility"])))
    ours, authors = np.mean(distances, axis=0).tolist()
    return ours, authors


def predicted_visibilities(result, inputs, outputs):
    """Return (C − Q) / C for pairs of ports, from the result's matrix and overlaps alone."""
    a, b = np.searchsorted(result.inputs, inputs).T
    i, j = np.searchsorted(result.outputs, outputs).T
    direct, crossed = (
        result.matrix[i, a] * result.matrix[j, b],
        result.matrix[j, a] * result.matrix[i, b],
    )
    overlap = result.gamma.value if result.overlaps is None else result.overlaps[a, b]
    return -2 * overlap * (direct * crossed.conj()).real / (abs(direct) ** 2 + abs(crossed) ** 2)


def measured_visibilities(scan):
    """Return each curve's visibility and its error, with no code of the engine.

    The curves share a brightness, a polynomial in the position, and a dip, a Gaussian times a sinc.
    """
    x = (scan.delay_fs - scan.delay_fs.mean()) / np.ptp(scan.delay_fs) * 2
    light = scan.counts - (0 if scan.accidentals is None else scan.accidentals)

    def fit(shape):
        centre, width, ripple, *drift = shape
        dip = np.exp(-(((x - centre) / width) ** 2)) * np.sinc(ripple * (x - centre))
        design = np.polynomial.legendre.legval(x, [1, *drift])[:, None] * np.c_[1 + 0 * x, -dip]
        weighted = design / (scan.counts + 1)[:, :, None]
        covariance = np.linalg.inv(weighted.swapaxes(1, 2) @ design)
        levels = np.einsum("cij,cpj,cp->ci", covariance, weighted, light)
        return levels, covariance, (light - levels @ design.T) / np.sqrt(scan.counts + 1)

    shares = light / light.sum(axis=0)
    centre = x[((shares - np.median(shares, axis=1, keepdims=True)) ** 2).sum(axis=0).argmax()]
    best = least_squares(lambda shape: fit(shape)[2].ravel(), [centre, 0.25, 3, 0, 0, 0, 0])
    levels, covariance, _ = fit(best.x)
    visibility = levels[:, 1] / levels[:, 0]
    slope = np.c_[-visibility, 1 + 0 * visibility] / levels[:, :1]
    return visibility, np.sqrt(np.einsum("ci,cij,cj->c", slope, covariance, slope))


def rms(values, sigma=1.0):
    return float(np.sqrt(np.average(values**2, weights=sigma**-2.0 + 0 * values)))


def bulk(folder):
    """Return the result, and the rms of its visibilities' misses: weighted by errors, and not."""
    counts = read_count_tables(folder)
    result, (scan,) = analyze(counts, bootstrap=0), counts.scans
    measured, sigma = measured_visibilities(scan)
    miss = measured - predicted_visibilities(result, 0 * scan.outputs + scan.inputs, scan.outputs)
    return result, rms(miss, sigma), rms(miss)


def fourier(folder, **options):
    """Return the result, and the rms of its visibilities' misses."""
    counts = read_count_tables(folder)
    result, given = analyze(counts, bootstrap=0, **options), counts.visibilities
    return result, rms(
        given.visibility - predicted_visibilities(result, given.inputs, given.outputs)
    )


def fidelity_to_target(folder):
    """Return the result, and its fidelity to the matrix that was programmed."""
    result = analyze(read_count_tables(folder), bootstrap=0)
    target = np.loadtxt(Path(folder) / "target.txt", dtype=complex)
    return result, fidelity(
        result.matrix, target[np.ix_(result.outputs, result.inputs)], lossy=True
    )


def walk_held_out(folder, singles, seed=0):
    """Return the result without a random fifth of the dips, and how well it predicts those.

    The rms is weighted by the dips' errors, after the factor common to each scan, which the dips
    that were fitted give.
    """
    counts, rng = read_count_tables(folder), np.random.default_rng(seed)
    hidden = [rng.permutation(len(scan.outputs)) < len(scan.outputs) / 5 for scan in counts.scans]
    scans = tuple(
        replace(scan, outputs=scan.outputs[~left], counts=scan.counts[~left])
        for scan, left in zip(counts.scans, hidden, strict=True)
    )
    result = analyze(replace(counts, scans=scans, singles=counts.singles * singles), bootstrap=0)
    misses, sigmas = [], []
    for scan, left in zip(counts.scans, hidden, strict=True):
        visibility, sigma = measured_visibilities(scan)
        centre = 1 - predicted_visibilities(result, 0 * scan.outputs + scan.inputs, scan.outputs)
        weight = (centre / sigma**2)[~left]
        common = weight @ (1 - visibility[~left]) / (weight @ centre[~left])
        misses.append((1 - visibility - common * centre)[left])
        sigmas.append(sigma[left])
    return result, rms(np.concatenate(misses), np.concatenate(sigmas))
