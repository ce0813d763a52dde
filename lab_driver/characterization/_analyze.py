"""The one entry to every method."""

from dataclasses import replace
from typing import Literal, get_args

import numpy as np

from lab_driver._types import Progress
from lab_driver.characterization import _coverage, _joint, _stepwise
from lab_driver.characterization._measurements import Measurements
from lab_driver.characterization._result import Result
from lab_driver.characterization._shape import EnvelopeKind, Envelopes
from lab_driver.errors import InputError

Method = Literal["joint", "stepwise", "laing-obrien", "gaussian", "uncalibrated"]

_MOST_REPLICATES = 100_000


def analyze(
    measurements: Measurements,
    *,
    method: Method = "joint",
    bootstrap: int | None = None,
    envelope: EnvelopeKind = "independent",
    seed: int = 0,
    progress: Progress | None = None,
) -> Result:
    """Return the unitary that some counts imply, with its error bars.

    Parameters
    ----------
    measurements : Measurements
    method : {"joint", "stepwise", "laing-obrien", "gaussian", "uncalibrated"}
        "joint" is one likelihood over all counts, and "stepwise" the published procedure. The
        others are baselines: visibilities from two points, Gaussian dips, and γ taken as 1.
    bootstrap : int, optional
        How many replicates to draw: 200 by default, and fewer above 12 ports. With 0, the joint
        method takes its error bars from the Fisher information, and the others give none.
    envelope : {"independent", "anticorrelated", "measured"}
        The shape of the dips: from the spectra of independent photons or of a pair from a
        continuous pump, or from the reference splitter.
    seed : int
    progress : callable, optional
        Called as ``progress(label, done, total)``.

    Raises
    ------
    InputError
        If the counts do not determine the matrix. The message names what is missing.
    """
    if method not in get_args(Method):
        raise InputError(f"the method is one of {', '.join(get_args(Method))}, not {method!r}")
    if bootstrap is not None and not 0 <= bootstrap <= _MOST_REPLICATES:
        raise InputError(f"bootstrap must be from 0 to {_MOST_REPLICATES}, not {bootstrap}")
    for each in filter(None, (measurements, measurements.calibration)):
        _coverage.validate(each)
    envelopes, rng = Envelopes(measurements, envelope), np.random.default_rng(seed)
    if method == "joint":
        return _joint.joint_result(measurements, envelopes, bootstrap, rng, progress)
    if bootstrap is None:
        bootstrap = 200 if measurements.modes <= 12 else 30
    result = _stepwise.stepwise_result(measurements, envelopes, method, bootstrap, rng, progress)
    # Whether any unitary explains the counts does not depend on the estimator.
    p_value, faults = _joint.judge(*_joint.fit_all(measurements, envelopes), [])
    warnings = (*faults, *result.warnings)
    return replace(result, model_fits=not faults, p_value=p_value, warnings=warnings)
