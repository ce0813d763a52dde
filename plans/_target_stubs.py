"""Measuring on until the error bars reach a target."""

import itertools
import math
from collections import defaultdict
from collections.abc import Mapping
from functools import partial
from typing import Any

from bluesky.utils import MsgGenerator

from lab_driver._route import Route, to_ports
from lab_driver.characterization._internal import Design
from lab_driver.plans._by_hand_stubs import at_few_routes
from lab_driver.plans._compute_stubs import compute
from lab_driver.plans._first_pass_stubs import FirstPass
from lab_driver.plans._session import Session
from lab_driver.plans._two_photon_stubs import (
    POINT_S,
    take_scan,
    take_singles,
    top_up_dark,
    within_limits,
)
from lab_driver.runs import Setting
from lab_driver.runs._internal import MISSED_TARGET

# The final error bars come from a bootstrap, which scatters about the estimate used here.
_MARGIN = 0.88
_MOST_ROUNDS = 12
_GROWTH = 3.0
_MOST_POINTS_A_VISIT = 200
# Ten times the counts should bring noise down to a third. What stays far above that is no noise.
_LONGER, _STALLED = 10, 0.7


def assess(session: Session, analysis: Mapping[str, Any]) -> MsgGenerator[Design]:
    """Fit the counts so far."""
    envelope, model = analysis.get("envelope", "independent"), analysis.get("model", "auto")
    return (yield from compute(partial(Design, session.measurements(), envelope, model)))


def goal(target_error: float) -> float:
    """Return the error to aim at, so that the next round is likely to be the last."""
    return 0.97 * _MARGIN * target_error


def allow(
    session: Session,
    design: Design,
    target_error: float,
    budget_s: float,
    rounds: list[tuple[float, float]],
) -> MsgGenerator[float]:
    """Return the most time that this round may take: 0 once the target is met or out of reach.

    ``rounds`` collects the counting time and the error before each round.
    """
    left_s = budget_s - session.counted_s
    # By hand, a round that falls short costs a re-plug.
    growth = _GROWTH**2 if session.replugs.by_hand else _GROWTH
    if design.error <= _MARGIN * target_error:
        return 0.0
    earlier = [error for spent_s, error in rounds if _LONGER * spent_s <= session.counted_s]
    stalled = bool(earlier) and design.error > _STALLED * earlier[-1]
    rounds.append((session.counted_s, design.error))
    most_rounds = _MOST_ROUNDS * (1 + session.replugs.by_hand)
    if left_s >= 0.02 * session.counted_s and len(rounds) <= most_rounds and not stalled:
        return min(0.99 * left_s, growth * session.counted_s)
    if design.error > target_error:
        cause = "counting longer had stopped helping" if stalled else "the counting time ended"
        yield from session.note(
            f"{MISSED_TARGET} {target_error:g} was not reached: {cause} after "
            f"{session.counted_s:.0f} s, with error bars of {design.error:.2g}"
        )
    return 0.0


def two_photon_rounds(
    first: FirstPass,
    target_error: float,
    time_budget_s: float | None,
    analysis: Mapping[str, Any],
    most_replugs: int,
) -> MsgGenerator[None]:
    """Spend round after round on the inputs and delays that tell the most."""
    session, wiring, routes = first.session, first.wiring, first.routes

    def route_of(visit: Any) -> Route:
        if len(visit.inputs) == 1:
            return to_ports(*visit.inputs)
        return routes[min(visit.inputs), max(visit.inputs)]

    def setting_of(visit: Any) -> Setting:
        return Setting.of(route_of(visit), wiring.states_of(visit.block))

    replugs, rounds = session.replugs, list[tuple[float, float]]()
    has_only_powers = session.meter is not None
    for number in itertools.count(1):
        design = yield from assess(session, analysis)
        most_s = yield from allow(session, design, target_error, time_budget_s or math.inf, rounds)
        if not most_s:
            return
        # If one route does not help, only several together may tell rival matrices apart.
        is_stuck = any(b > 0.9 * a for (_, a), (_, b) in itertools.pairwise(rounds))
        replugs.expected, moves = most_replugs, most_replugs - replugs.done
        # Powers do not improve with time, and counted singles do.
        is_affordable = moves >= len(wiring.inputs) * len(wiring.placements)
        if has_only_powers and (not replugs.by_hand or (is_stuck and is_affordable)):
            has_only_powers = False
            yield from first.measure_singles()
            rounds.clear()
            continue
        singles_s: dict[int, float] = defaultdict(float)
        for singles in session.measurements().singles:
            singles_s[singles.input] += (
                0 if singles.duration_s is None else singles.duration_s.sum()
            )
        # The last tenth of the budget is kept for the dark counts.
        round_s = min(most_s, 0.9 * ((time_budget_s or math.inf) - session.counted_s))
        plan = partial(design.next_round, singles_s, goal(target_error), round_s)
        visits = yield from compute(plan)
        if replugs.by_hand:
            visits = at_few_routes(visits, route_of, replugs.route, round_s, moves, is_stuck)
            if not visits:
                yield from _note_replugs(session, design.error, target_error)
                return
        session.expected_s = session.counted_s + sum(visit.duration_s for visit in visits)
        # Moving the detectors is slow, so each placement is visited once in a round.
        visits = sorted(visits, key=lambda visit: wiring.placement(setting_of(visit)))
        for place, visit in enumerate(visits):
            points = min(math.ceil(visit.duration_s / POINT_S), _MOST_POINTS_A_VISIT)
            dwell_s, series = visit.duration_s / points, f"round{number}.{place}."
            setting = setting_of(visit)
            if replugs.by_hand and replugs.done >= most_replugs and setting.route != replugs.route:
                continue
            if len(visit.inputs) == 1:
                yield from take_singles(session, setting, points, dwell_s, series)
            else:
                delays_fs = within_limits(session.stages[0], [visit.delay_fs] * points)
                yield from take_scan(session, setting, delays_fs, dwell_s, series)
        left_s = (time_budget_s or math.inf) - session.counted_s
        if not replugs.by_hand or (is_stuck and replugs.done + 1 < most_replugs):
            yield from top_up_dark(session, f"round{number}.", 0.99 * left_s)


def _note_replugs(session: Session, error: float, target_error: float) -> MsgGenerator[None]:
    if error > target_error:
        yield from session.note(
            f"{MISSED_TARGET} {target_error:g} was not reached within {session.replugs.done} "
            f"re-plugs, with error bars of {error:.2g}; to go on, raise measurement.max_replugs "
            "and resume"
        )
