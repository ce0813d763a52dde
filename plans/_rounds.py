"""Measuring on until the error bars reach a target."""

import itertools
import math
from collections import defaultdict
from collections.abc import Mapping
from functools import partial
from typing import Any

from bluesky.utils import MsgGenerator

from lab_driver._route import REFERENCE, Route, to_ports
from lab_driver.characterization._design import Design
from lab_driver.plans import _steps
from lab_driver.plans._session import Session, compute
from lab_driver.runs._points import SINGLES
from lab_driver.runs._two_photon import inputs_of

# The final error bars come from a bootstrap, which scatters about the estimate used here.
_MARGIN = 0.88
_MOST_ROUNDS = 12
_GROWTH = 3.0
_POINT_S = 60.0
_MOST_POINTS_A_VISIT = 200


def assess(session: Session, analysis: Mapping[str, Any]) -> MsgGenerator[Design]:
    """Fit the counts so far."""
    envelope = analysis.get("envelope", "independent")
    return (yield from compute(partial(Design, session.measurements(), envelope)))


def is_reached(design: Design, target_error: float) -> bool:
    """Return whether the error bars are safely below the target."""
    return design.error <= _MARGIN * target_error


def give_up(session: Session, design: Design, target_error: float) -> MsgGenerator[None]:
    """Say that the time is up, unless the target was just met."""
    if design.error > target_error:
        yield from session.note(
            f"the target error {target_error:g} was not reached: the counting time ended after "
            f"{session.counted_s:.0f} s, with error bars of {design.error:.2g}"
        )


def two_photon_rounds(
    session: Session,
    routes: Mapping[tuple[int, int], Route],
    target_error: float,
    time_budget_s: float | None,
    analysis: Mapping[str, Any],
) -> MsgGenerator[None]:
    """Spend round after round on the inputs and delays that tell the most."""
    for number in itertools.count(1):
        design = yield from assess(session, analysis)
        left_s = (time_budget_s or math.inf) - session.counted_s
        if is_reached(design, target_error):
            return
        if left_s < 0.02 * session.counted_s or number > _MOST_ROUNDS:
            yield from give_up(session, design, target_error)
            return
        singles_s: dict[int, float] = defaultdict(float)
        for point in session.passed:
            if point.step == SINGLES and set(REFERENCE).isdisjoint(point.route):
                singles_s[next(iter(inputs_of(point.route).values()))] += point.duration_s
        most_s = min(0.99 * left_s, _GROWTH * session.counted_s)
        goal = 0.97 * _MARGIN * target_error
        visits = yield from compute(partial(design.next_round, singles_s, goal, most_s))
        session.expected_s = session.counted_s + sum(visit.duration_s for visit in visits)
        for place, visit in enumerate(visits):
            # Short points, so that little is lost if the run is cut off.
            points = min(math.ceil(visit.duration_s / _POINT_S), _MOST_POINTS_A_VISIT)
            dwell_s, series = visit.duration_s / points, f"round{number}.{place}."
            if len(visit.inputs) == 1:
                (port,) = to_ports(*visit.inputs)
                yield from _steps.take_singles(session, port, points, dwell_s, series)
            else:
                route = routes[min(visit.inputs), max(visit.inputs)]
                delays_fs = _steps.within_limits(session.stages[0], [visit.delay_fs] * points)
                yield from _steps.take_scan(session, route, delays_fs, dwell_s, series)
