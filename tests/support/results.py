"""Results made by hand from a known matrix, so that what takes a result is tested without a fit."""

import numpy as np

from lab_driver.characterization import FittedModel, Flaw, Result
from lab_driver.optics import Estimate, nearest_unitary


def made_result(truth, inputs=None, outputs=None, noise=1e-3, **fields):
    """Return the lossy result, or the part, that a fit of ``truth`` would ideally give."""
    whole = inputs is None and outputs is None
    inputs, outputs = (tuple(ports or range(len(truth))) for ports in (inputs, outputs))
    matrix = truth[np.ix_(outputs, inputs)]
    real, imaginary = np.random.default_rng(0).normal(0, noise, (2, 20, *matrix.shape))
    sigma = np.full(matrix.shape, noise * (1 + 1j))
    defaults = {
        "unitary": nearest_unitary(matrix) if whole else None,
        "sigma": sigma / 2 if whole else None,
        "gamma": Estimate(0.95, 0.001),
        "model_fits": True,
        "method": "joint",
        "matrix_sigma": sigma,
        "matrix_replicates": matrix + real + 1j * imaginary,
        "statistical_error": 3 * noise,
        "systematic_error": 4 * noise,
        "input_transmission": np.ones(len(inputs)),
        "output_transmission": np.ones(len(outputs)),
        "model": FittedModel(
            "lossy" if whole else "block",
            "spectra",
            (Flaw("dead time", 1.2, 0.3, "%", True, 0.001),),
        ),
        "verdict": ("counting longer would not help",),
    }
    return Result(matrix=matrix, inputs=inputs, outputs=outputs, **defaults | fields)
