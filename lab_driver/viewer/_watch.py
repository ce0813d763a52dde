"""What a run is doing now, from the documents that it has stored."""

import time
from collections import deque
from pathlib import Path
from typing import Any

import numpy as np

from lab_driver._route import format_route
from lab_driver.characterization import Scan
from lab_driver.errors import InputError
from lab_driver.report._internal import as_image, draw_history, draw_scan
from lab_driver.runs import Point, Rates, Recording
from lab_driver.runs._internal import KEY, PROGRESS, PROMPT, SCAN, SEARCH, Document, Follower

_HISTORY = 240
_LONGEST_SCAN = 2000


class Watch:
    """Follows one run folder. `refresh` reads only what is new."""

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._begin()

    def _begin(self) -> None:
        self._follower, self.recording = Follower(self._folder), Recording()
        self.documents, self.progress, self.damage = 0, 0.0, ""
        self.point: Point | None = None
        self.prompt = ""
        self.best_pairs_hz = 0.0
        self.last_time = time.time()
        self._pace: list[tuple[float, float]] = []
        self._history: deque[tuple[float, float]] = deque(maxlen=_HISTORY)
        self._scan: deque[Point] = deque(maxlen=_LONGEST_SCAN)
        self._figures: list[tuple[str, str]] | None = None

    def refresh(self) -> None:
        """Take in the documents that have arrived."""
        try:
            if self._follower.replaced():
                self._begin()
            for name, document in self._follower.news():
                self._take(name, document)
            self.damage = self._follower.damage or self.damage
        except (InputError, OSError, LookupError, TypeError, ValueError) as error:
            self.damage = f"the run cannot be read to its end: {error}"

    def _take(self, name: str, document: Document) -> None:
        self.recording(name, document)
        self.documents += 1
        self.last_time = float(document.get("time", self.last_time))
        if name == "start":
            self._pace = []
        data = document["data"] if name == "event" else {}
        self.prompt = str(data.get(PROMPT, ""))
        if PROGRESS in data:
            self.progress = max(self.progress, float(data[PROGRESS]))
            self._pace[1:] = [(self.last_time, self.progress)]
        point = self.recording.point(data[KEY]) if KEY in data else None
        if (
            point is not None
            and point is not self.point
            and point.duration_s > 0
            and not point.power
        ):
            self._take_point(point)

    def _take_point(self, point: Point) -> None:
        self.point, self._figures = point, None
        pairs_hz = float(np.triu(point.pairs, 1).sum()) / point.duration_s
        self._history.append((self.last_time, pairs_hz))
        self.best_pairs_hz = max(self.best_pairs_hz, pairs_hz)
        if point.step in (SEARCH, SCAN) and point.problem is None:
            if self._scan and _curve_of(self._scan[-1]) != _curve_of(point):
                self._scan.clear()
            self._scan.append(point)

    @property
    def left_s(self) -> float | None:
        """The time left, at the pace since the run last began or was resumed."""
        if len(self._pace) < 2 or self._pace[1][1] - self._pace[0][1] < 0.01:
            return None
        (began, first), (now, last) = self._pace
        return (now - began) * (1 - last) / (last - first)

    @property
    def rates(self) -> Rates | None:
        """The rates of the last count, void or not."""
        return Rates.of(self.point) if self.point else None

    @property
    def figures(self) -> list[tuple[str, str]]:
        """The description and the image of the scan in hand, or else of the recent pair rate."""
        if self._figures is None:
            self._figures = [self._draw()] if self._history else []
        return self._figures

    def _draw(self) -> tuple[str, str]:
        if not self._scan:
            seconds, rate_hz = np.array(self._history).T
            return "recent pairs", as_image(draw_history(seconds, rate_hz, "pairs"))
        last = self._scan[-1]
        doing = "search" if last.step == SEARCH else "scan"
        title = f"{doing} of {format_route(last.route)}: {len(self._scan)} points"
        return title, as_image(draw_scan(_as_scan(list(self._scan)), title))


def _curve_of(point: Point) -> tuple[Any, ...]:
    return point.step, point.setting, point.channels


def _as_scan(points: list[Point]) -> Scan:
    upper = np.triu_indices(len(points[0].channels), 1)
    return Scan(
        inputs=(0, 1),
        sources=(0, 1),
        outputs=np.column_stack(upper),
        delay_fs=np.array([point.delays_fs[0] for point in points]),
        counts=np.array([point.pairs[upper] for point in points]).T,
        duration_s=np.array([point.duration_s for point in points]),
    )
