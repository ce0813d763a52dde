"""Which pairs of inputs the adaptive protocol scans next."""

import numpy as np

from lab_driver.characterization import _signs, _start, _stepwise
from lab_driver.characterization._measurements import Measurements
from lab_driver.characterization._shape import Envelopes
from lab_driver.errors import InputError

Pair = tuple[int, int]

_NO_OVERLAP = 0.004


def wanted_scans(measurements: Measurements) -> list[Pair]:
    """Return the input pairs that are still to be scanned, given all the singles.

    First the best-spread input meets every other. Those scans show which second input has a phase
    near π/2, and it meets the rest. Signs that are still unstable then get a third partner.
    """
    modes, table = measurements.modes, _stepwise.light_table(measurements)
    power = _start.balance(table)[0] ** 2
    done = {(min(scan.inputs), max(scan.inputs)) for scan in measurements.scans}

    def new(pairs: list[Pair]) -> list[Pair]:
        ordered = dict.fromkeys((min(pair), max(pair)) for pair in pairs if pair[0] != pair[1])
        return [pair for pair in ordered if pair not in done]

    first = int(power.min(axis=0).argmax())
    overlap = power.T @ power - np.eye(modes)
    if power[:, first].min() < 1e-4:
        # With zeros in every column no input serves for all, so each meets its two best partners.
        partners = np.argsort(-overlap, axis=1)[:, :2].tolist()
        pairs = [(j, k) for j in range(modes) for k in partners[j] if overlap[j, k] > _NO_OVERLAP]
        return new(pairs or [(0, 1)])
    if (pairs := new([(first, j) for j in range(modes)])) or modes == 2:
        return pairs
    scans = _stepwise.fit_scans(measurements, Envelopes(measurements, "independent"))
    cosines = _stepwise.read_cosines(table, scans, 1.0, "stepwise")
    merit = np.zeros(modes)
    for (_, _, a, b), (cosine, sigma) in cosines.items():
        if first in (a, b):
            merit[a + b - first] += (1 - cosine**2) / (1 + 100 * sigma)
    ranked = [j for j in np.argsort(-merit).tolist() if j != first]
    if pairs := new([(ranked[0], j) for j in range(modes)]):
        return pairs
    if len(done) > 2 * modes - 3:
        return []
    try:
        unstable = _signs.find_phases(table, cosines).unstable
    except InputError:
        return []
    columns = dict.fromkeys(j for _, j in unstable)
    return new([(j, k) for j in columns for k in [k for k in ranked[1:] if k != j][:1]])
