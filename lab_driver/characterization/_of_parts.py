"""The joint fit, with the parts of a mesh in place of a free matrix."""

from __future__ import annotations

import numpy as np

from lab_driver._types import Floats, Matrix
from lab_driver.characterization._analyze import analyze
from lab_driver.characterization._choice.choose import fit_all
from lab_driver.characterization._data.validate import validate
from lab_driver.characterization._fit.likelihood import Likelihood
from lab_driver.characterization._fit.optimizer import maximize
from lab_driver.characterization._fit.parameters import Parameters
from lab_driver.characterization._measurements import Measurements
from lab_driver.characterization._overlap.envelopes import EnvelopeKind, Envelopes
from lab_driver.characterization._transfer.mesh import Mesh, Parts, PartsFit, fit_to_matrix
from lab_driver.optics import align, rescale


class MeasuredParts:
    """One run, ready to judge any parts that may have made its matrix.

    The bench's own flaws and noise are those that the free matrix found.
    """

    def __init__(self, measurements: Measurements, envelope: EnvelopeKind = "independent") -> None:
        self._internal = measurements.internal
        if self._internal > 1:
            # Polarized counts enter through their matrix, with one error bar for all its entries.
            result = analyze(measurements, bootstrap=0, envelope=envelope)
            self._matrix, self._ports = result.matrix, np.ix_(result.outputs, result.inputs)
            self._sigma = (result.error or 0.01) / np.sqrt(result.matrix.size)
            return
        for each in filter(None, (measurements, measurements.calibration)):
            validate(each)
        self._free = fit_all(measurements, Envelopes(measurements, envelope, adapt=True), "auto")[0]
        ports = self._free.problem.ports
        self._matrix, self._ports = self._free.matrix, np.ix_(ports.outputs, ports.inputs)

    def distance(self, matrix: Matrix) -> float:
        """Return how far a whole matrix is from the measured one, after the best port factors."""
        own = matrix[self._ports]
        return float(np.linalg.norm(rescale(self._matrix, own) - own))

    def fit(self, parts: Parts, size: int) -> list[PartsFit]:
        """Return the likeliest errors; twice, if the matrix and its conjugate are both near."""

        def seen(errors: Floats) -> tuple[Matrix, Matrix]:
            matrix, slopes = parts(errors)
            return matrix[self._ports], slopes[:, self._ports[0], self._ports[1]]

        if self._internal > 1:
            return [fit_to_matrix(seen, size, self._matrix, self._sigma, self._internal)]
        free, expected = self._free, seen(np.zeros(size))[0]
        mesh = Mesh(seen, size, [block.inputs for block in free.model.blocks])
        model = Likelihood(mesh, free.model.detectors, free.model.overlap, free.model.terms)
        theirs = {each.name for each in free.model.transfer.slices}
        others = [s for name, s in free.model.parameters.slices.items() if name not in theirs]
        model = model.with_parameters(Parameters([*mesh.slices, *others]))
        readings = [self._matrix, self._matrix.conj()]
        distances = [
            np.linalg.norm(align(m, expected, conjugate=False) - expected) for m in readings
        ]
        found = []
        for matrix, distance in zip(readings, distances, strict=True):
            if distance < 2 * min(distances) + 0.1:
                fit = maximize(model, model.start(matrix, free.fit.state), tolerance=0.02)
                covariance = model.information(fit).covariance[:size, :size]
                found.append(PartsFit(fit.state["parts"], covariance, fit.deviance, fit.converged))
        return found
