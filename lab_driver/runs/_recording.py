"""Documents to points, spectra and notes, live or replayed."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self

import event_model
import numpy as np

from lab_driver._route import SPECTROMETER, Route, parse_route
from lab_driver.characterization import Measurements, Result
from lab_driver.errors import InputError
from lab_driver.optics import Spectrum
from lab_driver.runs import _points
from lab_driver.runs._log import Document
from lab_driver.runs._points import Point, field
from lab_driver.runs._scattershot import bias_warnings, scattershot_measurements
from lab_driver.runs._two_photon import two_photon_measurements

METADATA_KEY = "lab_driver"
METADATA_VERSION = 1


def holds_light(intensity: Any) -> bool:
    """Return whether a spectrum has a line that stands clear of its noise."""
    values = np.asarray(intensity, dtype=float)
    if len(values) < 3:
        return False
    noise = np.median(np.abs(np.diff(values)))
    return bool(np.sort(values)[-2] - np.percentile(values, 10) > 10 * noise)


class Recording:
    """A RunEngine callback that gathers the counts of our plans, over any number of runs.

    An event that the RunEngine repeats after a pause replaces the earlier one. Runs of other plans
    are passed over.
    """

    def __init__(self) -> None:
        self.starts: dict[str, Document] = {}
        self._descriptors: dict[str, Document] = {}
        self._points: dict[tuple[str, int], Point] = {}
        self._dark: dict[tuple[str, int], Point] = {}
        self._lit: dict[Route, dict[tuple[str, int], Point]] = {}
        self._by_key: dict[str, tuple[str, int]] = {}
        self.spectra: dict[int, Spectrum] = {}
        self._saturated: dict[int, bool] = {}
        self._notes: dict[str, None] = {}

    @classmethod
    def replay(cls, documents: Iterable[tuple[str, Document]]) -> Self:
        """Return the recording of stored ``(name, document)`` pairs."""
        recording = cls()
        for name, document in documents:
            recording(name, document)
        return recording

    def __call__(self, name: str, doc: Document) -> None:
        """Take a document."""
        if name == "start" and METADATA_KEY in doc:
            self._begin(doc)
        elif name == "descriptor" and doc["run_start"] in self.starts:
            self._descriptors[doc["uid"]] = doc
        elif name == "event" and doc["descriptor"] in self._descriptors:
            self._take(doc)
        elif name == "event_page" and doc["descriptor"] in self._descriptors:
            for event in event_model.unpack_event_page(doc):  # type: ignore[arg-type]
                self._take(event)

    def _begin(self, start: Document) -> None:
        about = start[METADATA_KEY]
        if about["version"] > METADATA_VERSION:
            raise InputError(f"run {start['uid']} is from a later release; update lab_driver")
        self.starts[start["uid"]] = start
        if start.get("simulated") and start.get("real"):
            mixture = (
                f"real instruments stood beside simulated ones ({', '.join(start['simulated'])})"
            )
            self._notes[f"{mixture}, so the result describes no real interferometer"] = None
        for source, given in enumerate(about.get("spectra") or ()):
            self.spectra[source] = Spectrum(given["wavelength_nm"], given["intensity"])

    def _take(self, event: Document) -> None:
        descriptor, data = self._descriptors[event["descriptor"]], event["data"]
        about = self.starts[descriptor["run_start"]][METADATA_KEY]
        if descriptor["name"] == _points.NOTES_STREAM:
            self._notes[str(data[_points.NOTE])] = None
        elif descriptor["name"] == _points.SPECTRA_STREAM:
            self._take_spectrum(data, about["spectrometer"])
        elif descriptor["name"] == "primary" and about["counter"]:
            place = (descriptor["run_start"], event["seq_num"])
            self._take_point(place, _read_point(data, descriptor, about))

    def _take_spectrum(self, data: Mapping[str, Any], device: str) -> None:
        route, intensity = parse_route(data[_points.ROUTE]), field(data, device, "intensity")
        if SPECTROMETER in route and holds_light(intensity):
            source = route.index(SPECTROMETER)
            self.spectra[source] = Spectrum(field(data, device, "wavelength_nm"), intensity)
            self._saturated[source] = bool(field(data, device, "saturated", False))

    def _take_point(self, place: tuple[str, int], point: Point) -> None:
        lit = self._lit.setdefault(point.route, {})
        lit.pop(place, None)
        self._dark.pop(place, None)
        dark = [p for p in self._dark.values() if p.channels == point.channels]
        history = list(lit.values())[-_points.HISTORY :]
        problem = point.problem or _points.find_problem(point, dark, history)
        self._points[place] = dataclasses.replace(point, problem=problem)
        self._by_key[point.key] = place
        if problem is None:
            (self._dark if point.step == _points.DARK else lit)[place] = self._points[place]

    def saturated(self, source: int) -> bool:
        """Return whether the last spectrum of a source, counted from 0, was saturated."""
        return self._saturated.get(source, False)

    def point(self, key: str) -> Point | None:
        """Return the last point taken at this place in the protocol, good or void."""
        return self._points[self._by_key[key]] if key in self._by_key else None

    @property
    def points(self) -> list[Point]:
        """The good points, oldest first."""
        return [point for point in list(self._points.values()) if point.problem is None]

    @property
    def about(self) -> dict[str, Any]:
        """What the plans said of their runs; the latest word holds."""
        if not self.starts:
            raise InputError("there is no run of a lab_driver plan here")
        said = [start[METADATA_KEY] for start in list(self.starts.values())]
        return {key: value for about in said for key, value in about.items() if value is not None}

    @property
    def warnings(self) -> list[str]:
        """What the plans noted, and what went wrong on the way."""
        found = list(self._notes)
        for source, saturated in sorted(self._saturated.items()):
            if saturated:
                found.append(f"the spectrum of source {source + 1} is saturated")
        void = [p.problem for p in list(self._points.values()) if p.problem and p.duration_s > 0]
        if void:
            found.append(f"{len(void)} stored points are left out, first because {void[0]}")
        return found

    def measurements(self, points: Sequence[Point] | None = None) -> Measurements:
        """Return the counts so far, or those of the points given, as the engine takes them."""
        about = self.about
        points = self.points if points is None else points
        spectra: list[Spectrum] = []
        while len(spectra) in self.spectra:
            spectra.append(self.spectra[len(spectra)])
        if about["protocol"] == "scattershot":
            return scattershot_measurements(points, tuple(spectra), about)
        if about["protocol"] != "two-photon":
            raise InputError(f"this is a {about['protocol']} run, and not a characterization")
        return two_photon_measurements(points, tuple(spectra), about)

    def analyze(self, **options: Any) -> Result:
        """Return the result, by the options recorded with the run and any given here.

        The options are those of `lab_driver.characterization.analyze`.
        """
        from lab_driver.characterization import analyze

        result = analyze(self.measurements(), **(self.about.get("analysis", {}) | options))
        remarks = self.warnings
        if self.about["protocol"] == "scattershot":
            remarks += bias_warnings(self.points, self.about, result)
        return dataclasses.replace(result, warnings=(*result.warnings, *remarks))


def _read_point(data: Mapping[str, Any], descriptor: Document, about: Mapping[str, Any]) -> Point:
    counter = about["counter"]
    settings = descriptor.get("configuration", {}).get(counter, {}).get("data", {})
    singles = np.asarray(field(data, counter, "singles"), dtype=float)
    period_ps = field(settings, counter, "pulse_period_ps", 0)
    window_ps = field(settings, counter, "window_ps", 0)
    slots = 1 + 2 * (window_ps // period_ps) if period_ps else 0
    positions = [
        name if name in data else descriptor["object_keys"][name][0] for name in about["stages"]
    ]
    asked, made = data[_points.ROUTE], data.get(about["router"])
    # Someone may have changed the route during a pause.
    misrouted = isinstance(made, str) and made != asked
    return Point(
        run=descriptor["run_start"],
        key=str(data[_points.KEY]),
        step=str(data[_points.STEP]),
        route=parse_route(asked),
        delays_fs=tuple(float(data[key]) for key in positions),
        duration_s=float(field(data, counter, "duration_s")),
        channels=tuple(map(int, field(settings, counter, "channels", range(1, len(singles) + 1)))),
        singles=singles,
        pairs=np.asarray(field(data, counter, "pairs"), dtype=float),
        chance_window_s=1e-12 * (slots * period_ps or 2 * window_ps),
        data=data,
        heralds=len(singles) // 2 * (about["protocol"] in ("scattershot", "three-photon")),
        problem=f"the router reads {made}, not {asked}" if misrouted else None,
    )
