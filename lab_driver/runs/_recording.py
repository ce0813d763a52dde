"""Documents to points, spectra and notes, live or replayed."""

import dataclasses
import json
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Self

import event_model
import numpy as np

from lab_driver._route import SPECTROMETER, on_reference, parse_route
from lab_driver.characterization import Measurements, Result
from lab_driver.errors import InputError
from lab_driver.optics import Spectrum
from lab_driver.runs import _points
from lab_driver.runs._events import read_point, read_power
from lab_driver.runs._log import Document
from lab_driver.runs._points import Point, field
from lab_driver.runs._setting import Setting
from lab_driver.runs._sorting import SORTINGS, Sorting
from lab_driver.runs._wiring import Wiring, wiring_of

METADATA_KEY = "lab_driver"
# Version 2 has a wiring. A run without one is still written as version 1.
METADATA_VERSION = 2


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

    Parameters
    ----------
    sorting : Sorting, optional
        Needed only for a protocol of your own that sorts its points in a way of its own.
    """

    def __init__(self, sorting: Sorting | None = None) -> None:
        self._sorting = sorting
        self._wirings: dict[str, Wiring | None] = {}
        self.starts: dict[str, Document] = {}
        self._descriptors: dict[str, Document] = {}
        self._points: dict[tuple[str, int], Point] = {}
        self._dark: dict[tuple[str, int], Point] = {}
        self._lit: dict[Setting, dict[tuple[str, int], Point]] = {}
        self._by_key: dict[str, tuple[str, int]] = {}
        self.spectra: dict[int, Spectrum] = {}
        self._saturated: dict[int, bool] = {}
        # Each with the point that it followed, and with which it is void.
        self._notes: dict[str, str | None] = {}

    @classmethod
    def replay(
        cls, documents: Iterable[tuple[str, Document]], sorting: Sorting | None = None
    ) -> Self:
        """Return the recording of stored ``(name, document)`` pairs."""
        recording = cls(sorting)
        for name, document in documents:
            recording(name, document)
        return recording

    def __call__(self, name: str, doc: Document) -> None:
        """Take a document."""
        if name == "start" and METADATA_KEY in doc:
            self._begin(doc)
        elif name == "descriptor" and doc["run_start"] in self.starts:
            self._describe(doc)
        elif name == "event" and doc["descriptor"] in self._descriptors:
            self._take(doc)
        elif name == "event_page" and doc["descriptor"] in self._descriptors:
            for event in event_model.unpack_event_page(doc):  # type: ignore[arg-type]
                self._take(event)

    def _begin(self, start: Document) -> None:
        about = start[METADATA_KEY]
        if about["version"] > METADATA_VERSION:
            raise InputError(f"run {start['uid']} is from a later release; update lab_driver")
        self._wirings[start["uid"]] = about.get("wiring") and Wiring.from_json(about["wiring"])
        self.starts[start["uid"]] = start
        if start.get("simulated") and start.get("real"):
            mixture = (
                f"real instruments stood beside simulated ones ({', '.join(start['simulated'])})"
            )
            self._notes[f"{mixture}, so the result describes no real interferometer"] = None
        for source, given in enumerate(about.get("spectra") or ()):
            self.spectra[source] = Spectrum(given["wavelength_nm"], given["intensity"])

    def _describe(self, descriptor: Document) -> None:
        run, stream = descriptor["run_start"], descriptor["name"]
        version = self.starts[run][METADATA_KEY].get("streams", {}).get(stream, 1)
        if version > _points.STREAM_VERSIONS.get(stream, 1):
            raise InputError(
                f"run {run}: its stream {stream} is from a later release; update lab_driver"
            )
        self._descriptors[descriptor["uid"]] = descriptor

    def _take(self, event: Document) -> None:
        descriptor, data = self._descriptors[event["descriptor"]], event["data"]
        about = self.starts[descriptor["run_start"]][METADATA_KEY]
        if descriptor["name"] == _points.NOTES_STREAM:
            last = next(reversed(self._points.values()), None)
            self._notes[str(data[_points.NOTE])] = last.key if last else None
        elif descriptor["name"] == _points.SPECTRA_STREAM:
            self._take_spectrum(data, about["spectrometer"])
        elif descriptor["name"] == _points.VOID_STREAM:
            self._void(set(json.loads(data["points"])), str(data["reason"]))
        elif descriptor["name"] == _points.POWER_STREAM:
            place = (descriptor["run_start"], -event["seq_num"])
            self._take_power(place, read_power(data, descriptor, about))
        elif descriptor["name"] == "primary" and about["counter"]:
            place = (descriptor["run_start"], event["seq_num"])
            wiring = self._wirings[descriptor["run_start"]]
            point = read_point(data, descriptor, about, wiring)
            self._take_point(place, point, bool(wiring and wiring.loses_light))

    def _take_spectrum(self, data: Mapping[str, Any], device: str) -> None:
        route, intensity = parse_route(data[_points.ROUTE]), field(data, device, "intensity")
        if SPECTROMETER in route and holds_light(intensity):
            source = route.index(SPECTROMETER)
            self.spectra[source] = Spectrum(field(data, device, "wavelength_nm"), intensity)
            self._saturated[source] = bool(field(data, device, "saturated", False))

    def _take_point(self, place: tuple[str, int], point: Point, loses_light: bool) -> None:
        lit = self._lit.setdefault(point.setting, {})
        lit.pop(place, None)
        self._dark.pop(place, None)
        dark = [p for p in self._dark.values() if p.channels == point.channels]
        history = list(lit.values())[-_points.HISTORY :]
        may_be_dark = loses_light and not on_reference(point.route)
        problem = point.problem or _points.find_problem(point, dark, history, may_be_dark)
        self._points[place] = dataclasses.replace(point, problem=problem)
        self._by_key[point.key] = place
        for text in [text for text in self._notes if text.startswith(_points.MISSED_TARGET)]:
            del self._notes[text]
        if problem is None:
            (self._dark if point.step == _points.DARK else lit)[place] = self._points[place]

    def _take_power(self, place: tuple[str, int], point: Point) -> None:
        if point.duration_s <= 0:
            point = dataclasses.replace(point, problem="the acquisition was cut short")
        elif point.route and not point.problem:
            zero = np.sum(np.abs(_points.meter_zero(self.points)))
            if point.singles.sum() <= 3 * zero:
                problem = f"no light reaches the power meter with {point.setting}"
                point = dataclasses.replace(point, problem=problem)
        self._points[place], self._by_key[point.key] = point, place

    def _void(self, keys: set[str], reason: str) -> None:
        self._notes = {text: key for text, key in self._notes.items() if key not in keys}
        for place, point in list(self._points.items()):
            if point.key in keys and not point.problem:
                self._points[place] = dataclasses.replace(point, problem=reason)
                self._dark.pop(place, None)
                self._lit.get(point.setting, {}).pop(place, None)

    def has_measured(self, source: int) -> bool:
        """Return whether the spectrum of a source, counted from 0, came from a spectrometer."""
        return source in self._saturated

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
        sorting = self._find_sorting()
        points = self.points if points is None else points
        if not points:
            raise InputError("the run holds no counts yet")
        spectra: list[Spectrum] = []
        while len(spectra) in self.spectra:
            spectra.append(self.spectra[len(spectra)])
        wiring = wiring_of(self.about, len(points[0].singles))
        return sorting.measurements(points, tuple(spectra), wiring)

    def _find_sorting(self) -> Sorting:
        about = self.about
        if sorting := self._sorting or SORTINGS.get(about.get("sorting", about["protocol"])):
            return sorting
        if "sorting" in about:
            raise InputError(
                f"the points of this run are sorted by {about['sorting']!r}, which is not built "
                "in: give that Sorting to Recording.replay"
            )
        raise InputError(f"this is a {about['protocol']} run, and not a characterization")

    def analyze(self, **options: Any) -> Result:
        """Return the result, by the options recorded with the run and any given here.

        The options are those of `lab_driver.characterization.analyze`.
        """
        from lab_driver.characterization import analyze

        result = analyze(self.measurements(), **(self.about.get("analysis", {}) | options))
        remarks = (*self.warnings, *self._find_sorting().warnings(self.points, result))
        return dataclasses.replace(result, warnings=(*result.warnings, *remarks))
