"""Reaching a target error with few re-plugs: count enough at the first visit, and seldom return."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from bluesky.utils import MsgGenerator

from lab_driver._route import Route
from lab_driver.optics import Envelope
from lab_driver.plans._session import Session
from lab_driver.plans._two_photon_stubs import POINT_S, take_scan, take_singles, within_limits
from lab_driver.runs import Setting
from lab_driver.runs._internal import SCAN, SINGLES

# With N singles at each of n inputs and P pairs in each scan, two random unitaries in three
# are left with a squared error under _SINGLES n³ / N + _PAIRS n³ / P.
_SINGLES, _PAIRS = 1.0, 1.0
# What a re-plug is worth. Counting this long in the dark at once spares a second visit.
REPLUG_S = 30.0
# Where a scan tells the most, in widths of the dip from its centre.
_OFFSETS_FWHM = (-2.0, -0.5, 0.0, 0.0, 0.0, 0.5, 2.0)
_LONGEST_VISIT_S = 4 * 3600.0
_FIRST_PASS_SHARE = 0.6
_MOST_POINTS = 200
# A route that is returned to gets more than its share, so that the others need no visit.
_OVERSHOOT = 4.0
_WORTH_STAYING = 0.15


def most_replugs(plain: int) -> int:
    """Return the re-plugs that a target error may take, given those of a run without one."""
    return 13 * plain // 10


@dataclass(frozen=True)
class Quota:
    """What each first visit counts, while the matrix is not yet known."""

    modes: int
    target_error: float
    most_s: float

    @classmethod
    def of(cls, modes: int, routes: int, target_error: float, budget_s: float | None) -> "Quota":
        """Return the quota for a pass over so many routes."""
        share_s = _FIRST_PASS_SHARE * (budget_s or math.inf) / routes
        return cls(modes, target_error, min(share_s, _LONGEST_VISIT_S))

    def _more_s(self, factor: float, counts: float, spent_s: float, settings: int) -> float:
        wanted = 2 * factor * self.modes**3 / max(self.target_error, 1e-9) ** 2 / settings
        return min(spent_s * wanted / max(counts, 1.0), self.most_s / settings) - spent_s

    def fill_singles(self, session: Session, setting: Setting, settings: int) -> MsgGenerator[None]:
        """Count on at one of an input's ``settings``, until it has its share."""
        taken = [p for p in session.passed if p.step == SINGLES and p.setting == setting]
        counts, spent_s = sum(p.singles.sum() for p in taken), sum(p.duration_s for p in taken)
        if (more_s := self._more_s(_SINGLES, counts, spent_s, settings)) > 0.1 * spent_s > 0:
            points = min(math.ceil(more_s / POINT_S) + 2, _MOST_POINTS)
            session.expected_s += more_s
            yield from take_singles(session, setting, points, more_s / points, "quota.")

    def fill_scan(
        self, session: Session, setting: Setting, settings: int, envelope: Envelope, zero_fs: float
    ) -> MsgGenerator[None]:
        """Count on at one of a scan's ``settings``, until it has its share."""
        taken = [p for p in session.passed if p.step == SCAN and p.setting == setting]
        pairs, spent_s = sum(p.true_pairs for p in taken), sum(p.duration_s for p in taken)
        more_s = self._more_s(_PAIRS, pairs, spent_s, settings)
        # Inputs whose light never meets give no pairs to wait for.
        if pairs > 10 and more_s > 0.1 * spent_s:
            sweeps = min(math.ceil(more_s / POINT_S), _MOST_POINTS) // len(_OFFSETS_FWHM) + 1
            delays_fs = zero_fs + envelope.fwhm_fs * np.tile(_OFFSETS_FWHM, sweeps)
            delays_fs = within_limits(session.stages[0], delays_fs)
            session.expected_s += more_s
            yield from take_scan(
                session, setting, delays_fs, more_s / max(len(delays_fs), 1), "quota."
            )


def at_few_routes(
    visits: Sequence[Any],
    route_of: Callable[[Any], Route],
    here: Route | None,
    most_s: float,
    moves: int,
    together: bool,
) -> list[Any]:
    """Return the visits that are worth making within so many ``moves``, route by route.

    That is this route if it helps, and else the one that helps most; or with ``together``, this
    one and as many others as can be reached.
    """
    wanted_s: dict[Route | None, float] = defaultdict(float)
    for visit in visits:
        wanted_s[route_of(visit)] += visit.duration_s
    ranked = sorted(wanted_s, key=wanted_s.__getitem__, reverse=True)
    stays = ranked[:1] == [here] or wanted_s[here] > _WORTH_STAYING * sum(wanted_s.values())
    if together and moves > 0:
        chosen = [here, *[route for route in ranked if route != here][:moves]]
    else:
        chosen = [here] if stays else ranked[: moves > 0]
    kept = [visit for route in chosen for visit in visits if route_of(visit) == route]
    factor = min(_OVERSHOOT, most_s / (sum(visit.duration_s for visit in kept) or 1.0))
    return [replace(visit, duration_s=factor * visit.duration_s) for visit in kept]
