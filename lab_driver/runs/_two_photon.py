"""The points of the two-photon protocol, sorted into what the engine takes."""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lab_driver._route import OFF, REFERENCE, Route, port_of
from lab_driver.characterization import Measurements, Scan, Singles
from lab_driver.errors import InputError
from lab_driver.optics import Spectrum
from lab_driver.runs._points import SCAN, SINGLES, Point, dark_rates_hz

Rates = NDArray[np.float64] | float


def two_photon_measurements(
    points: Sequence[Point], spectra: tuple[Spectrum, ...], about: Mapping[str, Any]
) -> Measurements:
    """Return the singles and scans. The coarse points that searched for a dip are left out."""
    if not points:
        raise InputError("the run holds no counts yet")
    modes = about.get("modes") or len(points[0].singles)
    dark_hz = dark_rates_hz(points)
    reference = [p for p in points if not set(REFERENCE).isdisjoint(p.route)]
    singles, scans = _sort(reference, 2, dark_hz)
    calibration = (
        Measurements(2, singles, scans, spectra[:2]) if len(singles) == 2 and scans else None
    )
    through = [p for p in points if set(REFERENCE).isdisjoint(p.route)]
    return Measurements(modes, *_sort(through, modes, dark_hz), spectra, calibration)


def inputs_of(route: Route) -> dict[int, int]:
    """Return the port that each lit source feeds, both counted from 0."""
    return {
        source: REFERENCE.index(place) if place in REFERENCE else port_of(place) or 0
        for source, place in enumerate(route)
        if place != OFF
    }


def _sort(
    points: Sequence[Point], modes: int, dark_hz: Rates
) -> tuple[tuple[Singles, ...], tuple[Scan, ...]]:
    by_input: dict[int, list[Point]] = defaultdict(list)
    by_route: dict[Route, list[Point]] = defaultdict(list)
    for point in points:
        if point.step == SINGLES:
            (port,) = inputs_of(point.route).values()
            by_input[port].append(point)
        elif point.step == SCAN:
            by_route[point.route].append(point)
    singles = tuple(
        Singles(
            port,
            np.array([p.singles[:modes] for p in taken]),
            np.array([(dark_hz * np.full(len(p.singles), p.duration_s))[:modes] for p in taken]),
        )
        for port, taken in sorted(by_input.items())
    )
    return singles, tuple(to_scan(taken, modes, dark_hz) for taken in by_route.values())


def to_scan(points: Sequence[Point], modes: int, dark_hz: Rates = 0.0) -> Scan:
    """Return the curves of points that share a route."""
    (source_a, port_a), (source_b, port_b) = inputs_of(points[0].route).items()
    upper = np.triu_indices(modes, 1)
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
