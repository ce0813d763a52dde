"""Figures of merit on other people's measured devices."""

import csv
from pathlib import Path

import numpy as np

from lab_driver.formats import read_matrix
from lab_driver.multiphoton import predict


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
