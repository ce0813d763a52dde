"""Noticing a detector that was not moved when it should have been."""

from collections.abc import Sequence

import numpy as np

from lab_driver._route import to_ports
from lab_driver.runs import Point, Wiring
from lab_driver.runs._internal import SINGLES

_FEWEST_COUNTS = 3000
_SIGMAS = 4.0


def unmoved(
    points: Sequence[Point], wiring: Wiring, before: tuple[int, ...], after: tuple[int, ...]
) -> list[str]:
    """Name the detectors whose share of every input's light is just what it was before the move.

    Another output, through another plug, would hardly give the same shares to within the noise.
    """
    counts = np.zeros((2, len(wiring.inputs), wiring.detectors))
    rows = {to_ports(port): row for row, port in enumerate(wiring.inputs)}
    for point in points:
        placement = wiring.placement(point.setting)
        if point.step == SINGLES and point.route in rows and placement in (before, after):
            counts[int(placement == after), rows[point.route]] += point.singles[: wiring.detectors]
    stayed = np.equal(before, after)
    steady, found = counts[:, :, stayed].sum(axis=2), []
    for detector in np.flatnonzero(~stayed):
        own = counts[:, :, detector]
        if min(own.sum(axis=1).min(), steady.sum(axis=1).min()) < _FEWEST_COUNTS:
            continue
        change = np.diff(np.log(own.clip(1) / steady.clip(1)), axis=0)[0]
        chi2 = np.sum(change**2 / (1 / own.clip(1) + 1 / steady.clip(1)).sum(axis=0))
        if chi2 < len(change) + _SIGMAS * np.sqrt(2 * len(change)):
            found.append(
                f"detector {detector + 1} sees the same at output {after[detector] + 1} as at "
                f"output {before[detector] + 1}: if it was not moved, the result is wrong"
            )
    return found
