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
        self._internal, self._free = measurements.internal, None
        for each in filter(None, (measurements, measurements.calibration)):
            validate(each)
        if self._internal == 1:
            free = fit_all(measurements, Envelopes(measurements, envelope, adapt=True), "auto")[0]
            ports, self._free = free.problem.ports, free
            self._matrix, self._ports = free.matrix, np.ix_(ports.outputs, ports.inputs)
        else:
            # Counts between waveplates enter through their matrix, with one error bar for it all.
            result = analyze(measurements, bootstrap=0, envelope=envelope)
            self._matrix, self._ports = result.matrix, np.ix_(result.outputs, result.inputs)
            self._sigma = (result.error or 0.01) / np.sqrt(result.matrix.size)

    def distance(self, matrix: Matrix) -> float:
        """Return how far a whole matrix is from the measured one, after the best port factors."""
        own = matrix[self._ports]
        return float(np.linalg.norm(rescale(self._matrix, own) - own))

    def fit(self, parts: Parts, size: int) -> list[PartsFit]:
        """Return the likeliest errors; twice, if the matrix and its conjugate are both near."""

        def seen(errors: Floats) -> tuple[Matrix, Matrix]:
            matrix, slopes = parts(errors)
            return matrix[self._ports], slopes[:, self._ports[0], self._ports[1]]

        expected = seen(np.zeros(size))[0]
        readings = [self._matrix, self._matrix.conj()][: 1 + (self._internal == 1)]
        misses = [np.linalg.norm(align(m, expected, conjugate=False) - expected) for m in readings]
        near = [m for m, miss in zip(readings, misses, strict=True) if miss < 2 * min(misses) + 0.1]
        if (free := self._free) is None:
            return [fit_to_matrix(seen, size, m, self._sigma, self._internal) for m in near]
        mesh = Mesh(seen, size, [block.inputs for block in free.model.blocks])
        model = Likelihood(mesh, free.model.detectors, free.model.overlap, free.model.terms)
        theirs = {each.name for each in free.model.transfer.slices}
        others = [s for name, s in free.model.parameters.slices.items() if name not in theirs]
        model = model.with_parameters(Parameters([*mesh.slices, *others]))
        found = []
        for matrix in near:
            fit = maximize(model, model.start(matrix, free.fit.state), tolerance=0.02)
            covariance = model.information(fit).covariance[:size, :size]
            found.append(PartsFit(fit.state["parts"], covariance, fit.deviance, fit.converged))
        return found
