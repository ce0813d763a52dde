"""The two-photon protocol's pass over all inputs, in every placement and plate setting."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from bluesky.utils import MsgGenerator

from lab_driver._route import REFERENCE, Route, only, to_ports
from lab_driver._types import Floats
from lab_driver.errors import InputError
from lab_driver.optics import Envelope
from lab_driver.plans._by_hand_stubs import REPLUG_S, Quota
from lab_driver.plans._compute_stubs import compute
from lab_driver.plans._effort import Pass
from lab_driver.plans._placement_check import unmoved
from lab_driver.plans._replugs import in_fewest_moves
from lab_driver.plans._schedule import scan_states, singles_states
from lab_driver.plans._session import Session
from lab_driver.plans._two_photon_stubs import (
    expected_dip,
    no_dip,
    reachable_zero,
    scan_delays,
    search_dip,
    take_calibration,
    take_scan,
    take_singles,
    top_up_dark,
)
from lab_driver.runs import Point, Setting, Wiring
from lab_driver.runs._internal import DARK, POWER, SINGLES, dark_rates_hz, is_lit

Pair = tuple[int, int]
Placement = tuple[int, ...]

# Two inputs whose light overlaps less than this at the outputs have no dip to find.
_LEAST_OVERLAP = 0.002
_CLEAR_OVERLAP = 0.05
# An output with less than this share of an input's light ties none of its phases.
_FAINT_SHARE = 0.01


@dataclass
class FirstPass:
    """Singles for every input, then scans of the pairs of inputs that they call for.

    Attributes
    ----------
    routes : dict
        The route of each pair that has been scanned.
    quota : Quota or None
        What each route gets beyond ``times``, if coming back to it would cost a re-plug.
    """

    session: Session
    wiring: Wiring
    times: Pass
    routes: dict[Pair, Route] = field(default_factory=dict)
    quota: Quota | None = None
    _zeros_fs: dict[Pair, float] = field(default_factory=dict)

    def check_routes(self) -> None:
        """Refuse, before anything moves, a router that cannot make the routes."""
        for port in self.wiring.inputs:
            self.session.check_route(to_ports(port))
        for pair in itertools.combinations(self.wiring.inputs, 2):
            self.session.check_route(self._route(pair))
        if self.times.calibrate:
            for route in (REFERENCE, *(only(0, place) for place in REFERENCE)):
                try:
                    self.session.check_route(route)
                except InputError as error:
                    raise InputError(f"{error}; without one, set calibrate to false") from None

    def _route(self, pair: Pair) -> Route:
        routes = to_ports(*pair), to_ports(*pair[::-1])
        return next(filter(self.session.can_route, routes), routes[0])

    def measure(self, analysis: Mapping[str, Any] | None) -> MsgGenerator[None]:
        """Take the spectra, the dark counts, the reference splitter, the singles and the scans."""
        session, wiring, times = self.session, self.wiring, self.times
        session.expected_s = counting_s = times.effort(wiring).counting_s
        if session.meter:
            yield from session.count(POWER, 0, (), times.singles_s)
            yield from self.measure_singles(by_power=True)
            session.replugs.route = None
        dark_s = times.repetitions * times.singles_s
        if self.quota:
            dark_s = max(dark_s, min(2 * REPLUG_S, self.quota.most_s))
        # By hand, the sources are blocked once, for the counter and the spectrometer alike.
        if session.replugs.by_hand:
            yield from session.count_dark(dark_s)
        envelope = yield from expected_dip(session, analysis)
        if not session.replugs.by_hand:
            yield from session.count_dark(dark_s)
        if times.calibrate:
            yield from take_calibration(
                session,
                envelope,
                repetitions=times.repetitions,
                singles_s=times.singles_s,
                dwell_s=times.dwell_s,
                points=times.points,
                search_range_fs=times.search_range_fs,
            )
        if not session.meter:
            yield from self.measure_singles()
        yield from top_up_dark(session, "more", 0.15 * counting_s)
        placements = wiring.placements
        while pairs := [pair for pair in (yield from self._wanted()) if pair not in self.routes]:
            wave_s = times.scans(wiring, len(pairs))[1]
            session.expected_s = max(session.expected_s, session.counted_s + wave_s)
            # Each wave of scans begins where the detectors stand.
            placements = placements[::-1]
            put_off = []
            for placement in placements:
                for pair in self._in_order(pairs):
                    # A dip that does not show at once at these outputs may do so at the next.
                    if len(placements) > 1 and not (
                        yield from self._find(pair, placement, envelope, patient=False)
                    ):
                        put_off.append((pair, placement))
                    else:
                        yield from self._scan(pair, placement, envelope)
            for pair, placement in reversed(put_off):
                yield from self._scan(pair, placement, envelope)

    def _in_order(self, pairs: list[Pair]) -> list[Pair]:
        """Choose each pair's route; by hand, so that few fibres move."""
        replugs = self.session.replugs
        if not replugs.by_hand:
            self.routes |= {pair: self._route(pair) for pair in pairs}
            return pairs
        # A scan that has been begun keeps its photons' places.
        begun = {point.route for point in self.session.recording.points} | {*self.routes.values()}
        either = [(to_ports(*pair), to_ports(*pair[::-1])) for pair in pairs]
        choices = [[route for route in routes if route in begun] or routes for routes in either]
        order = in_fewest_moves(choices, replugs.route or ())
        self.routes |= {pairs[task]: route for task, route in order}
        replugs.expected = max(replugs.expected, replugs.done + len(pairs))
        return [pairs[task] for task, _ in order]

    def measure_singles(self, by_power: bool = False) -> MsgGenerator[None]:
        """Light each input alone, with photons or with the laser."""
        session, wiring = self.session, self.wiring
        # The detectors stay untouched while all inputs are lit, so that their couplings cancel.
        repetitions, singles_s = self.times.singles(wiring)
        if by_power and getattr(session.meter, "by_hand", False):
            repetitions, singles_s = 1, repetitions * singles_s
        for placement, port in itertools.product(wiring.placements, wiring.inputs):
            for states in (every := singles_states(wiring, [port])):
                setting = Setting.of(to_ports(port), {**states, **wiring.placing(placement)})
                if by_power:
                    for repetition in range(repetitions):
                        yield from session.count(POWER, repetition, setting, singles_s)
                    continue
                yield from take_singles(session, setting, repetitions, singles_s)
                if self.quota:
                    yield from self.quota.fill_singles(session, setting, len(every))
        for before, after in itertools.pairwise(wiring.placements):
            for doubt in unmoved(session.passed, wiring, before, after):
                yield from session.note(doubt)
        dark = [point for point in session.passed if point.step == DARK]
        for port in wiring.inputs:
            if not is_lit(self._singles(port), dark):
                yield from session.note(
                    f"no light from input {port + 1} reached a detector: check its fibre"
                )

    def _singles(self, port: int) -> list[Point]:
        alone = (p for p in self.session.passed if p.step in (SINGLES, POWER))
        return [point for point in alone if point.route == to_ports(port)]

    def _shares(self, port: int, placement: Placement) -> Floats:
        """Return the share of an input's detected light at each output that is watched."""
        passed, light = self.session.passed, np.zeros(self.wiring.ports)
        points = [p for p in self._singles(port) if self.wiring.placement(p.setting) == placement]
        if points and is_lit(points, [point for point in passed if point.step == DARK]):
            dark_hz = dark_rates_hz(passed)
            counts = np.sum([p.singles - dark_hz * p.duration_s for p in points], axis=0)
            np.add.at(light, list(placement), counts[: len(placement)].clip(0))
        return light[sorted(set(placement))] / max(light.sum(), 1.0)

    def _wanted(self) -> MsgGenerator[list[Pair]]:
        from lab_driver.characterization._internal import wanted_scans

        if self.wiring.internal > 1:
            return self._pairs_of_paths()
        wanted = yield from compute(partial(wanted_scans, self.session.measurements()))
        return list(dict.fromkeys((min(pair), max(pair)) for pair in wanted))

    def _pairs_of_paths(self) -> list[Pair]:
        """Return pairs that tie the phases between paths, whose signs the singles already tell."""
        inputs, (placement,) = self.wiring.inputs, self.wiring.placements
        shares = {port: self._shares(port, placement) for port in inputs}
        hub = max(inputs, key=lambda port: shares[port].min())
        pairs = list(itertools.combinations(sorted(inputs), 2))
        if shares[hub].min() > _FAINT_SHARE:
            return [pair for pair in pairs if hub in pair]
        return [(a, b) for a, b in pairs if shares[a] @ shares[b] > _LEAST_OVERLAP] or pairs[:1]

    def _settings(self, pair: Pair, placement: Placement) -> list[Setting]:
        placed = self.wiring.placing(placement)
        states = scan_states(self.wiring, pair)
        return [Setting.of(self.routes[pair], {**each, **placed}) for each in states]

    def _find(
        self, pair: Pair, placement: Placement, envelope: Envelope, patient: bool
    ) -> MsgGenerator[bool]:
        """Search for a pair's dip if that is still to do, and return whether its place is known."""
        overlap = self._shares(pair[0], placement) @ self._shares(pair[1], placement)
        if pair not in self._zeros_fs and overlap > _LEAST_OVERLAP:
            settings, times = self._settings(pair, placement), self.times
            zero_fs = yield from search_dip(
                self.session, settings, envelope, times.dwell_s, times.search_range_fs, patient
            )
            if zero_fs is not None:
                self._zeros_fs[pair] = zero_fs
            elif patient and overlap > _CLEAR_OVERLAP:
                yield from self.session.note(no_dip(self.routes[pair]))
        return pair in self._zeros_fs

    def _scan(self, pair: Pair, placement: Placement, envelope: Envelope) -> MsgGenerator[None]:
        session, times, settings = self.session, self.times, self._settings(pair, placement)
        yield from self._find(pair, placement, envelope, patient=True)
        centre_fs = self._zeros_fs.get(pair, reachable_zero(session.stages[0]))
        delays_fs = scan_delays(envelope, centre_fs, times.delays(len(settings)))
        for setting in settings:
            yield from take_scan(session, setting, delays_fs, times.dwell_s)
            if self.quota:
                yield from self.quota.fill_scan(
                    session, setting, len(settings), envelope, centre_fs
                )
