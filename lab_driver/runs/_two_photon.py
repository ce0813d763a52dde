"""The points of the two-photon protocol, sorted into what the engine takes."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from lab_driver._route import OFF, REFERENCE, Route, on_reference, port_of
from lab_driver._types import Floats
from lab_driver.characterization import Measurements, Scan, Singles
from lab_driver.optics import Spectrum
from lab_driver.runs._points import (
    POWER,
    SCAN,
    SINGLES,
    Point,
    by_setting,
    dark_rates_hz,
    meter_zero,
)
from lab_driver.runs._setting import Setting
from lab_driver.runs._wiring import Wiring


def two_photon_measurements(
    points: Sequence[Point], spectra: tuple[Spectrum, ...], wiring: Wiring
) -> Measurements:
    """Return the singles and scans. The coarse points that searched for a dip are left out."""
    dark_hz = dark_rates_hz(points)
    reference = [p for p in points if on_reference(p.route)]
    singles, scans = _sort(reference, Wiring.whole(2), dark_hz)
    calibration = (
        Measurements(2, singles, scans, spectra[:2]) if len(singles) == 2 and scans else None
    )
    through = [p for p in points if not on_reference(p.route)]
    singles, scans = _sort(through, wiring, dark_hz)
    return Measurements(
        wiring.modes, singles, scans, spectra, calibration, internal=wiring.internal
    )


def _inputs_of(route: Route) -> dict[int, int]:
    """Return the port that each lit source feeds, both counted from 0."""
    return {
        source: REFERENCE.index(place) if place in REFERENCE else port_of(place) or 0
        for source, place in enumerate(route)
        if place != OFF
    }


def _visits(points: Sequence[Point], step: str) -> list[tuple[Setting, list[Point]]]:
    """Return each setting's points, round by round: in between, the fibres' couplings wander."""
    rounds: dict[str, list[Point]] = {}
    for point in points:
        found = re.search(r"/round\d+\.", point.key)
        rounds.setdefault(found[0] if found else "", []).append(point)
    return [visit for taken in rounds.values() for visit in by_setting(taken, step).items()]


def _sort(
    points: Sequence[Point], wiring: Wiring, dark_hz: Floats | float
) -> tuple[tuple[Singles, ...], tuple[Scan, ...]]:
    singles, scans, detectors = [], [], wiring.detectors
    for setting, taken in _visits(points, SINGLES):
        (port,) = _inputs_of(setting.route).values()
        counts = np.array([p.singles[:detectors] for p in taken])
        duration_s = np.array([p.duration_s for p in taken])
        background = np.outer(duration_s, (dark_hz * np.ones(len(taken[0].singles)))[:detectors])
        singles.append(wiring.singles(setting, port, counts, background, duration_s))
    for setting, taken in by_setting([p for p in points if p.route], POWER).items():
        (port,) = _inputs_of(setting.route).values()
        watts = 1e-12 * (np.array([p.singles for p in taken]) - meter_zero(points)).clip(0)
        duration_s = np.array([p.duration_s for p in taken])
        block = wiring.singles(setting, port, watts, np.zeros_like(watts), duration_s)
        # A power does not grow with the time for which it is averaged.
        singles.append(replace(block, background=None, duration_s=None, power=True))
    for setting, taken in _visits(points, SCAN):
        scan = wiring.scan(setting, to_scan(taken, detectors, dark_hz))
        # Interference changes how much light leaves unseen, so the rest is no monitor.
        scans.append(replace(scan, monitor=None) if wiring.loses_light else scan)
    return tuple(sorted(singles, key=lambda block: block.input)), tuple(scans)


def to_scan(points: Sequence[Point], detectors: int, dark_hz: Floats | float = 0.0) -> Scan:
    """Return the curves of points that share a setting. Its ``outputs`` are detectors."""
    (source_a, port_a), (source_b, port_b) = _inputs_of(points[0].route).items()
    upper = np.triu_indices(detectors, 1)
    return Scan(
        inputs=(port_a, port_b),
        sources=(source_a, source_b),
        outputs=np.column_stack(upper),
        delay_fs=np.array([p.delays_fs[0] for p in points]),
        counts=np.array([p.pairs[upper] for p in points]).T,
        duration_s=np.array([p.duration_s for p in points]),
        accidentals=np.array([p.accidentals[upper] for p in points]).T,
        monitor=np.array([max(p.emissions(dark_hz), 1.0) for p in points]),
    )
