"""The steps of the two-photon protocol, as stubs inside an open run."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from bluesky.utils import MsgGenerator
from numpy.typing import ArrayLike, NDArray

from lab_driver._route import REFERENCE, Route, format_route, on_reference
from lab_driver.errors import RunError
from lab_driver.optics import Envelope, Spectrum
from lab_driver.plans._checks import require_duration, require_positive, require_whole
from lab_driver.plans._session import Session
from lab_driver.plans._spectra_stubs import take_spectra
from lab_driver.runs import Point, Setting
from lab_driver.runs._internal import (
    DARK,
    SCAN,
    SEARCH,
    SINGLES,
    by_setting,
    dark_rates_hz,
    to_scan,
)

SCAN_SPAN_FWHM = 5.0
SEARCH_SHARE = 0.25
# Long counts are cut into points, so that little is lost if the run is cut off.
POINT_S = 60.0
_DARK_EXCESS = 4.0
SEARCH_FWHM = 8
_SEARCH_STEP_FWHM = 0.5
SEARCH_POINTS = 2 * round(SEARCH_FWHM / _SEARCH_STEP_FWHM) + 1

_FOUND_SIGMAS = 6.0
# Each round of the search: its reach, and its counting time, relative to the first round's.
_ROUNDS = ((1, 1), (3, 1), (3, 4), (8, 2))


def check_scan(dwell_s: float, points: int, search_range_fs: float | None) -> None:
    """Refuse settings that make no scan."""
    require_duration(dwell_s=dwell_s)
    require_positive(search_range_fs=search_range_fs)
    require_whole(5, points=points)


def envelope_of(spectra: Sequence[Spectrum], analysis: Mapping[str, Any] | None = None) -> Envelope:
    """Return the dip that the first two sources should give."""
    if (analysis or {}).get("envelope") == "anticorrelated":
        return Envelope.from_spectra(spectra[0], spectra[1], "anticorrelated")
    return Envelope.from_spectra(spectra[0], spectra[1])


def expected_dip(
    session: Session, analysis: Mapping[str, Any] | None = None
) -> MsgGenerator[Envelope]:
    """Return the envelope, after measuring the spectra if that is still to do."""
    return envelope_of((yield from take_spectra(session, 2)), analysis)


def stage_limits(stage: Any) -> tuple[float, float]:
    """Return a stage's range in fs. Ophyd writes "no limits" as two equal ones."""
    low, high = getattr(stage, "limits", (0.0, 0.0))
    return (low, high) if low < high else (-math.inf, math.inf)


def reachable_zero(stage: Any) -> float:
    """Return the delay nearest to 0 that the stage can reach."""
    return float(np.clip(0.0, *stage_limits(stage)))


def within_limits(stage: Any, delays_fs: ArrayLike) -> NDArray[np.float64]:
    """Return those delays that the stage can reach."""
    low, high = stage_limits(stage)
    delays = np.asarray(delays_fs, dtype=float)
    return delays[(low <= delays) & (delays <= high)]


def take_singles(
    session: Session,
    setting: Route | Setting,
    repetitions: int,
    duration_s: float,
    series: str = "",
) -> MsgGenerator[None]:
    """Count repeatedly with one source lit. A later ``series`` of a setting adds to the first."""
    for repetition in range(repetitions):
        yield from session.count(SINGLES, f"{series}{repetition}", setting, duration_s)


def top_up_dark(session: Session, series: str, most_s: float) -> MsgGenerator[None]:
    """Count in the dark until its rate, which the fit takes as exact, adds little to any error."""
    dark_hz, wanted_s = dark_rates_hz(session.passed), 0.0
    if not np.any(dark_hz):
        return
    through = [point for point in session.passed if not on_reference(point.route)]
    for points in by_setting(through, SINGLES).values():
        seconds, counts = sum(p.duration_s for p in points), sum(p.singles for p in points)
        dark_share = np.max(dark_hz * seconds / np.maximum(counts, 1))
        wanted_s = max(wanted_s, _DARK_EXCESS * seconds * min(float(dark_share), 1.0))
    counted_s = sum(point.duration_s for point in session.passed if point.step == DARK)
    # By hand it costs a re-plug, and so has to be worth more.
    least_s = (5.0 if session.replugs.by_hand else 0.2) * counted_s
    if (more_s := min(wanted_s - counted_s, most_s)) > least_s:
        session.expected_s += more_s
        parts = math.ceil(more_s / POINT_S)
        for part in range(parts):
            yield from session.count(DARK, f"{series}{part}", (), more_s / parts)


def search_dip(
    session: Session,
    settings: Sequence[Route | Setting],
    envelope: Envelope,
    dwell_s: float,
    range_fs: float | None = None,
    patient: bool = True,
) -> MsgGenerator[float | None]:
    """Step ever further and count ever longer until a dip stands out; return its delay.

    ``settings`` light the same two inputs. Each is tried before the search widens, since the plates
    may hide the dip in some. Unless it is ``patient``, the search does not widen.
    """
    from lab_driver.characterization._internal import locate_dip

    stage, step_fs = session.stages[0], _SEARCH_STEP_FWHM * envelope.fwhm_fs
    first_reach = math.ceil(range_fs / step_fs) if range_fs else SEARCH_POINTS // 2
    centre_fs = reachable_zero(stage)
    tries: list[dict[str, Point]] = [{} for _ in settings]
    for reach, effort in _ROUNDS if patient else _ROUNDS[:1]:
        duration_s = effort * SEARCH_SHARE * dwell_s
        for setting, done in zip(settings, tries, strict=True):
            for index in range(-reach * first_reach, reach * first_reach + 1):
                delay_fs, place = centre_fs + index * step_fs, f"{effort}x{index}"
                if place not in done and len(within_limits(stage, [delay_fs])):
                    session.expected_s += duration_s * (sum(map(len, tries)) >= SEARCH_POINTS)
                    point = session.count(SEARCH, place, setting, duration_s, [delay_fs])
                    done[place] = yield from point
            if len(done) < 5:
                raise RunError(f"{stage.name}: its limits are too close together to hold a dip")
            taken = list(done.values())
            scan = to_scan(taken, _detectors(session, taken[0]), dark_rates_hz(session.passed))
            zero_fs, significance = locate_dip([scan], envelope)
            margin_fs = min(zero_fs - scan.delay_fs.min(), scan.delay_fs.max() - zero_fs)
            # At the edge of the range there may be only the flank of a dip.
            if significance >= _FOUND_SIGMAS and (margin_fs > 2 * step_fs or reach > 1):
                return float(zero_fs)
        if reach > 1:
            _require_pairs(session, [point for done in tries for point in done.values()])
    return None


def _detectors(session: Session, point: Point) -> int:
    if on_reference(point.route):
        return 2
    return session.wiring.detectors if session.wiring else len(point.singles)


def _require_pairs(session: Session, taken: Sequence[Point]) -> None:
    chance = sum(np.triu(point.accidentals, 1).sum() for point in taken)
    if sum(point.true_pairs for point in taken) <= 3 * math.sqrt(chance):
        raise RunError(
            f"{session.counter.name}: only accidental coincidences with the route "
            f"{format_route(taken[0].route)}; a source has gone dark, or the channels' delays "
            "put the pairs outside the window"
        )


def no_dip(route: Route) -> str:
    """Say that a search failed, and what to do."""
    return (
        f"no dip was found with the route {format_route(route)}: its zero of delay is out of reach "
        "(raise search_range_fs, or mend zero_mm), or the photons are distinguishable"
    )


def scan_delays(envelope: Envelope, zero_fs: float, points: int) -> NDArray[np.float64]:
    """Return even delays that cover a dip and some baseline on each side."""
    return zero_fs + SCAN_SPAN_FWHM * envelope.fwhm_fs * np.linspace(-0.5, 0.5, points)


def take_scan(
    session: Session,
    setting: Route | Setting,
    delays_fs: ArrayLike,
    dwell_s: ArrayLike,
    series: str = "",
) -> MsgGenerator[None]:
    """Count at each delay that the stage can reach."""
    stage, delays = session.stages[0], np.asarray(delays_fs, dtype=float)
    reachable = np.isin(delays, within_limits(stage, delays))
    durations = np.broadcast_to(np.asarray(dwell_s, dtype=float), delays.shape)
    if not reachable.all():
        route = setting.route if isinstance(setting, Setting) else setting
        yield from session.note(
            f"the limits of {stage.name} cut short the scan with the route {format_route(route)}"
        )
    for index in np.flatnonzero(reachable):
        yield from session.count(
            SCAN, f"{series}{index}", setting, durations[index], [delays[index]]
        )


def take_calibration(
    session: Session,
    envelope: Envelope,
    *,
    repetitions: int,
    singles_s: float,
    dwell_s: float,
    points: int,
    search_range_fs: float | None,
) -> MsgGenerator[None]:
    """Take the singles and the dip of the reference splitter."""
    # By hand, source 1 then stays where the dip needs it.
    for destination in REFERENCE[:: -1 if session.replugs.by_hand else 1]:
        yield from take_singles(session, (destination,), repetitions, singles_s)
    zero_fs = yield from search_dip(session, [REFERENCE], envelope, dwell_s, search_range_fs)
    if zero_fs is None:
        yield from session.note(no_dip(REFERENCE))
        zero_fs = reachable_zero(session.stages[0])
    yield from take_scan(session, REFERENCE, scan_delays(envelope, zero_fs, points), dwell_s)
