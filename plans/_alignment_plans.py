"""The plans of a morning at the bench: watching the rates, and finding a first dip."""

import itertools
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import bluesky.plan_stubs as bps
import numpy as np
from bluesky.utils import MsgGenerator

from lab_driver._route import Route, only
from lab_driver.errors import RunError
from lab_driver.optics import Envelope
from lab_driver.plans._polarization_stubs import best_visibility, turned
from lab_driver.plans._session import Session
from lab_driver.plans._two_photon_stubs import (
    SEARCH_POINTS,
    SEARCH_SHARE,
    expected_dip,
    no_dip,
    scan_delays,
    search_dip,
    take_scan,
    take_singles,
    within_limits,
)
from lab_driver.runs import Rates, Setting
from lab_driver.runs._internal import SEARCH, by_setting, clearest_pair

RATES = "rates"

_REPETITIONS = 3
_WING_FWHM = 2.5


def watch_rates(
    session: Session,
    route: Route,
    interval_s: float,
    readings: int | None,
    show: Callable[[Rates], object],
) -> MsgGenerator[None]:
    """Count again and again. Darkness is no fault here, and nothing is counted twice."""
    yield from session.route(route)
    yield from session.set({session.counter.preset_s: interval_s})
    for number in itertools.islice(itertools.count(), readings):
        key, due = f"{RATES}/{number}", time.monotonic() + interval_s
        yield from session.read([session.counter], "primary", RATES, key, route)
        if (point := session.recording.point(key)) and point.duration_s > 0:
            show(Rates.of(point))
        # A simulated counter answers at once.
        if (spare_s := due - time.monotonic()) > 0:
            yield from bps.sleep(spare_s)


@dataclass(frozen=True)
class OneDip:
    """How to measure one dip. ``pair`` is two detectors, and None takes the clearest two."""

    setting: Setting
    pair: tuple[int, int] | None
    rotators: Sequence[str]
    dwell_s: float
    points: int
    search_range_fs: float | None
    width_fs: float | None
    singles: bool
    analysis: dict[str, Any]

    def measure(self, session: Session) -> MsgGenerator[None]:
        """Find the dip, turn any rotators to its best, scan it, and count each input alone."""
        dwell_s, setting = self.dwell_s, self.setting
        extras = 3 * _REPETITIONS * self.singles
        session.expected_s = (SEARCH_POINTS * SEARCH_SHARE + self.points + extras) * dwell_s
        if self.width_fs:
            envelope = Envelope.gaussian(self.width_fs)
        else:
            envelope = yield from expected_dip(session, self.analysis)
        zero_fs = yield from search_dip(
            session, self._tries(), envelope, dwell_s, self.search_range_fs
        )
        if zero_fs is None:
            raise RunError(no_dip(setting.route))
        if self.rotators:
            setting = yield from self._optimize(session, zero_fs, envelope.fwhm_fs)
        yield from take_scan(session, setting, scan_delays(envelope, zero_fs, self.points), dwell_s)
        if self.singles:
            for source, place in enumerate(setting.route):
                alone = Setting(only(source, place), setting.states)
                yield from take_singles(session, alone, _REPETITIONS, dwell_s)
            yield from session.count_dark(_REPETITIONS * dwell_s)
            yield from session.arrange(setting)
        if len(within_limits(session.stages[0], [zero_fs])):
            yield from session.set({session.stages[0]: zero_fs})

    def _tries(self) -> list[Setting]:
        """Crossed polarizations show no dip, so the search also tries each plate turned."""
        start = np.array([dict(self.setting.states)[name] for name in self.rotators], float)
        turns = 40 * np.eye(len(start))
        return [self.setting, *(turned(self.setting, self.rotators, start + t) for t in turns)]

    def _optimize(self, session: Session, zero_fs: float, fwhm_fs: float) -> MsgGenerator[Setting]:
        found_at = session.passed[-1].setting
        searched = by_setting(session.passed, SEARCH)[found_at]
        pair, sign = clearest_pair(searched, self.pair)
        wings_fs = within_limits(session.stages[0], zero_fs + _WING_FWHM * fwhm_fs * np.r_[1, -1])
        if not len(wings_fs):
            raise RunError(f"{session.stages[0].name}: its limits leave no room beside the dip")
        return (
            yield from best_visibility(
                session,
                found_at,
                self.rotators,
                pair=pair,
                sign=sign,
                centre_and_wing_fs=(zero_fs, float(wings_fs[0])),
                dwell_s=self.dwell_s,
            )
        )
