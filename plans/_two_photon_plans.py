"""The whole two-photon protocol."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from bluesky.protocols import Movable, Readable
from bluesky.utils import MsgGenerator

from lab_driver._route import REFERENCE, Route, only, to_ports
from lab_driver.characterization import Measurements
from lab_driver.errors import InputError
from lab_driver.optics import Envelope, Spectrum
from lab_driver.plans._checks import require_positive, require_whole
from lab_driver.plans._compute_stubs import compute
from lab_driver.plans._session import Session
from lab_driver.plans._spectra_stubs import check_spectra
from lab_driver.plans._two_photon_stubs import (
    SEARCH_POINTS,
    SEARCH_SHARE,
    check_scan,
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

Pair = tuple[int, int]

# Two inputs whose light overlaps less than this at the outputs have no dip to find.
_LEAST_OVERLAP = 0.002
_CLEAR_OVERLAP = 0.05


@dataclass(frozen=True)
class Pass:
    """How long the pass over all inputs counts."""

    calibrate: bool
    repetitions: int
    singles_s: float
    dwell_s: float
    points: int
    search_range_fs: float | None

    @property
    def scan_s(self) -> float:
        """The counting time of one scan, with the search for its dip."""
        return (self.points + SEARCH_POINTS * SEARCH_SHARE) * self.dwell_s

    def series_and_scans(self, modes: int) -> tuple[int, int]:
        """Return the usual numbers of series of singles, the dark one included, and of scans."""
        return modes + 1 + 2 * self.calibrate, 2 * modes - 3 + self.calibrate

    def counting_s(self, modes: int) -> float:
        """Return the usual counting time of the whole pass."""
        series, scans = self.series_and_scans(modes)
        return series * self.repetitions * self.singles_s + scans * self.scan_s

    def shortened(self, modes: int, target_error: float | None, budget_s: float | None) -> "Pass":
        """Return a pass that leaves time for later rounds, and keeps within the budget."""
        first = self
        if target_error:
            first = replace(self, repetitions=min(self.repetitions, 3), points=min(self.points, 11))
        allowed_s = (0.5 if target_error else 0.8) * budget_s if budget_s else np.inf
        scale = min(1.0, allowed_s / first.counting_s(modes))
        return replace(first, singles_s=first.singles_s * scale, dwell_s=first.dwell_s * scale)


def characterize_two_photon(
    counter: Readable,
    stage: Movable,
    router: Movable,
    spectrometer: Readable | None = None,
    *,
    spectra: Sequence[Spectrum] | None = None,
    modes: int | None = None,
    calibrate: bool = True,
    repetitions: int = 10,
    singles_s: float = 1.0,
    dwell_s: float = 1.0,
    points: int = 41,
    search_range_fs: float | None = None,
    target_error: float | None = None,
    time_budget_s: float | None = None,
    analysis: dict[str, Any] | None = None,
    resume_from: str | None = None,
    md: dict[str, Any] | None = None,
) -> MsgGenerator[str]:
    """Measure all that determines an interferometer, with one movable pair of photons.

    The plan takes spectra, dark counts, the reference splitter and singles. It then scans the pairs
    of inputs that the counts so far call for. It returns the uid of its run.

    Parameters
    ----------
    counter : Readable
        Its first channels see the outputs, in order.
    stage : Movable
        Delays one photon, in fs.
    router : Movable
    spectrometer : Readable, optional
    spectra : sequence of Spectrum, optional
        Instead of a spectrometer.
    modes : int, optional
        The number of ports. By default, the counter's number of channels.
    calibrate : bool
        Whether to measure the mode matching on the reference splitter.
    repetitions : int
        Counts of singles for each input.
    singles_s : float
        The time of each of them.
    dwell_s : float
        The time of each point of a scan.
    points : int
        Points in a scan, which covers five dip widths.
    search_range_fs : float, optional
        How far on each side to look for a dip at first: 8 dip widths by default.
    target_error : float, optional
        After a short first pass, go on measuring where it helps most, until the Frobenius norm of
        the error bars is down to this.
    time_budget_s : float, optional
        The most counting time to spend.
    analysis : dict, optional
        Options of the analysis, recorded with the run.
    resume_from : str, optional
        A run folder whose points need not be taken again.
    md : dict, optional
        Metadata for the start document.
    """
    check_scan(dwell_s, points, search_range_fs)
    require_whole(1, repetitions=repetitions)
    require_positive(singles_s=singles_s, target_error=target_error, time_budget_s=time_budget_s)
    session = Session(
        counter=counter,
        router=router,
        stages=[stage],
        spectrometer=spectrometer,
        resume_from=resume_from,
    )
    channels = yield from session.channel_count()
    modes = channels if modes is None else modes
    if not 2 <= modes <= channels:
        raise InputError(f"modes must be from 2 to the counter's {channels} channels, not {modes}")
    check_spectra(session, 2, spectra)
    asked = Pass(calibrate, repetitions, singles_s, dwell_s, points, search_range_fs)
    protocol = _Protocol(session, modes, asked.shortened(modes, target_error, time_budget_s))
    protocol.check_routes()

    def body() -> MsgGenerator[str]:
        envelope = yield from expected_dip(session, analysis)
        yield from protocol.first_pass(envelope)
        if target_error:
            from lab_driver.plans._target_stubs import two_photon_rounds

            yield from two_photon_rounds(
                session, protocol.routes, target_error, time_budget_s, analysis or {}
            )
        return next(reversed(session.recording.starts))

    return (
        yield from session.run(
            body(),
            plan_name="characterize_two_photon",
            plan_args=vars(asked) | {"target_error": target_error, "time_budget_s": time_budget_s},
            protocol="two-photon",
            spectra=spectra,
            about={"modes": modes, "analysis": analysis},
            md=md,
        )
    )


def pair_route(session: Session, pair: Pair) -> Route | None:
    """Return a route that lights both inputs, if the router has one."""
    return next((r for r in (to_ports(*pair), to_ports(*pair[::-1])) if session.can_route(r)), None)


@dataclass
class _Protocol:
    session: Session
    modes: int
    times: Pass
    routes: dict[Pair, Route] = field(default_factory=dict)

    def check_routes(self) -> None:
        for port in to_ports(*range(self.modes)):
            self.session.check_route(only(0, port))
        for pair in itertools.combinations(range(self.modes), 2):
            self.session.check_route(pair_route(self.session, pair) or to_ports(*pair))
        if self.times.calibrate:
            for route in (REFERENCE, *(only(0, place) for place in REFERENCE)):
                try:
                    self.session.check_route(route)
                except InputError as error:
                    raise InputError(f"{error}; without one, set calibrate to false") from None

    def first_pass(self, envelope: Envelope) -> MsgGenerator[None]:
        from lab_driver.characterization._internal import wanted_scans

        session, times = self.session, self.times
        session.expected_s = times.counting_s(self.modes)
        yield from session.count_dark(times.repetitions * times.singles_s)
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
        for port in to_ports(*range(self.modes)):
            yield from take_singles(session, port, times.repetitions, times.singles_s)
        yield from top_up_dark(session, "more", 0.15 * times.counting_s(self.modes))
        while True:
            measurements = session.measurements()
            wanted = yield from compute(partial(wanted_scans, measurements))
            pairs = [pair for a, b in wanted if (pair := (min(a, b), max(a, b))) not in self.routes]
            if not pairs:
                break
            session.expected_s = session.counted_s + len(pairs) * times.scan_s
            for pair in dict.fromkeys(pairs):
                yield from self._scan(pair, envelope, _overlap(measurements, pair))

    def _scan(self, pair: Pair, envelope: Envelope, overlap: float) -> MsgGenerator[None]:
        session, times = self.session, self.times
        route = self.routes[pair] = pair_route(session, pair) or to_ports(*pair)
        zero_fs = None
        if overlap > _LEAST_OVERLAP:
            zero_fs = yield from search_dip(
                session, route, envelope, self.modes, times.dwell_s, times.search_range_fs
            )
        if zero_fs is None and overlap > _CLEAR_OVERLAP:
            yield from session.note(no_dip(route))
        centre_fs = reachable_zero(session.stages[0]) if zero_fs is None else zero_fs
        delays_fs = scan_delays(envelope, centre_fs, times.points)
        yield from take_scan(session, route, delays_fs, times.dwell_s)


def _overlap(measurements: Measurements, pair: Pair) -> float:
    """Return the chance that the two inputs' photons, if distinguishable, leave by one output."""
    shares = []
    for singles in measurements.singles:
        if singles.input in pair:
            background = 0.0 if singles.background is None else singles.background
            light = np.clip((singles.counts - background).sum(axis=0), 0, None)
            shares.append(light / max(light.sum(), 1.0))
    return float(shares[0] @ shares[1])
