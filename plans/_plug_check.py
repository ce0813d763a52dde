"""Holding the first count after a re-plug against what is known of the inputs."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.stats import chi2

from lab_driver._route import OFF, REFERENCE, Route, padded
from lab_driver._types import Floats
from lab_driver.runs import Point
from lab_driver.runs._internal import FRINGE, POWER, SINGLES, dark_rates_hz

# How much a detector's share changes from one plugging to the next: at most, and usually.
_WANDER, _USUAL_WANDER = 0.03, 0.015
# The spread of the logarithm of the brightness: between pluggings, and with nothing touched.
_DRIFT, _QUIET_DRIFT = 0.3, 0.05
_LOG_RATIOS = np.linspace(-2.5, 2.5, 101)
# Twice the logarithm of the odds at which another plugging is believed over the one asked for.
_ODDS = 12.0
# The first count may lie in a dip, so its pairs can weigh only a little more than that.
_MOST_FROM_PAIRS, _FOR_NO_PAIRS = 14.0, 11.0
_FEWEST_COUNTS = 500
_REMEMBERED = 10


@dataclass(frozen=True)
class _Light:
    """Counts above the dark ones, with their variance."""

    counts: Floats
    variance: Floats
    duration_s: float

    @classmethod
    def of(cls, points: Sequence[Point], dark_hz: Floats | float) -> "_Light":
        counts = np.sum([point.singles for point in points], axis=0)
        if points[0].power:
            return cls(counts.clip(0), np.full(len(counts), 1e-6 * counts.max() ** 2), len(points))
        duration_s = sum(point.duration_s for point in points)
        return cls((counts - dark_hz * duration_s).clip(0), counts + 1.0, duration_s)

    def during(self, duration_s: float) -> "_Light":
        share = duration_s / self.duration_s
        return _Light(self.counts * share, self.variance * share**2, duration_s)


def _misfit(seen: Floats, model: Floats, variance: Floats, wander: float) -> tuple[Floats, Floats]:
    """Return χ² of the shares, and the logarithm of the brightness, for each row of ``model``."""
    scale = max(seen.sum(), 1.0) / np.maximum(model.sum(axis=-1, keepdims=True), 1.0)
    spread = variance + (wander * np.maximum(seen, scale * model)) ** 2
    return np.sum((seen - scale * model) ** 2 / spread, axis=-1), np.log(scale[..., 0])


def _named(place: str) -> str:
    return (
        f"input {place[-1]} of the reference splitter" if place in REFERENCE else f"input {place}"
    )


def _has_pairs(point: Point) -> bool:
    """Return whether there are more pairs than chance, crosstalk or bunched light would give."""
    chance = float(np.triu(point.accidentals, 1).sum())
    return point.true_pairs > max(3 * chance + 20, 0.002 * point.singles.sum())


class PlugCheck:
    """What the counts so far say of each input, and of a new count.

    With one source lit, an input's singles are its signature. With two, the singles are a sum of
    two signatures, and the pairs follow from their product.

    Parameters
    ----------
    point : Point
        The first count after a re-plug.
    earlier : sequence of Point
    before : route or None
        Where the fibres were, if that is known.
    """

    def __init__(self, point: Point, earlier: Sequence[Point], before: Route | None) -> None:
        self._point, self._before = point, None if before is None else padded(before, 2)
        self._route = padded(point.route, 2)
        self._dark_hz = dark_rates_hz(earlier)
        self._was_dark = any(not each.route and not each.power for each in earlier)
        self._seen = _Light.of([point], self._dark_hz)
        self._earlier = [each for each in earlier if self._is_comparable(each)]
        alone: dict[str, list[Point]] = {}
        for each in self._earlier:
            if len(each.route) == 1 and each.step in (SINGLES, FRINGE, POWER):
                alone.setdefault(each.route[0], []).append(each)
        lights = {k: _Light.of(points[-_REMEMBERED:], self._dark_hz) for k, points in alone.items()}
        self._known = {k: v for k, v in lights.items() if v.counts.sum() > _FEWEST_COUNTS}

    def _is_comparable(self, other: Point) -> bool:
        point = self._point
        if FRINGE in (point.step, other.step):
            # Every input is taken through the same list of heater settings.
            return other.key.rpartition("/")[2] == point.key.rpartition("/")[2]
        same_kind = other.power == point.power
        return same_kind and other.setting.states == point.setting.states

    def doubt(self) -> str | None:
        """Say what the count looks like, unless it is what was asked for or cannot tell."""
        lit = [place for place in self._route if place != OFF]
        if not lit:
            return self._doubt_darkness()
        if len(lit) == 1 and _has_pairs(self._point):
            return f"source {self._route.index(OFF) + 1} does not seem to be blocked"
        if self._seen.counts.sum() < _FEWEST_COUNTS:
            return None
        if all(place in self._known for place in lit):
            return self._doubt_known()
        return self._doubt_new(lit[0]) if len(lit) == 1 else None

    def _doubt_darkness(self) -> str | None:
        if self._point.power:
            return None
        usual = float(np.sum(self._dark_hz)) * self._point.duration_s
        is_bright = self._was_dark and self._point.singles.sum() > 2 * usual + 10 * usual**0.5 + 50
        lit = is_bright or _has_pairs(self._point)
        return "a source does not seem to be blocked" if lit else None

    def _doubt_new(self, place: str) -> str | None:
        """An input that has not been seen yet should not look like one that has."""
        seen, source, scores = self._seen, self._route.index(place), {}
        for other, light in self._known.items():
            untouched = self._before is not None and self._before[source] == other
            if not untouched and (other in REFERENCE or place in REFERENCE):
                continue
            model = light.during(seen.duration_s)
            # A splitter's two inputs differ little, but a fibre that was not moved changes less.
            wander = _USUAL_WANDER / (4 if {other, place} == set(REFERENCE) else 1)
            shares, level = _misfit(
                seen.counts, model.counts, seen.variance + model.variance, wander
            )
            scores[other] = shares + (level / (_QUIET_DRIFT if untouched else _DRIFT)) ** 2
        nearest = min(scores, key=scores.__getitem__, default="")
        if not nearest or scores[nearest] > chi2.ppf(0.99, len(seen.counts)):
            return None
        return self._describe(tuple(nearest if each == place else each for each in self._route))

    def _doubt_known(self) -> str | None:
        ratio = self._usual_ratio()
        scores = {route: self._score(self._point, route, ratio)[0] for route in self._candidates()}
        asked, best = scores[self._route], min(scores, key=scores.__getitem__)
        hopeless = 40 + 4 * len(self._seen.counts)
        if scores[best] > hopeless:
            places = " and ".join(_named(place) for place in self._route if place != OFF)
            return f"the counts do not look like those of {places}"
        return self._describe(best) if asked - scores[best] > _ODDS else None

    def _candidates(self) -> Iterator[Route]:
        """Yield the route asked for, the one before, and those with one fibre elsewhere."""
        first, second = self._route
        places = [OFF, *(p for p in self._known if (p in REFERENCE) == (first in REFERENCE))]
        routes = [self._route, self._before or self._route]
        routes += [(place, second) for place in places] + [(first, place) for place in places]
        for route in routes:
            lit = [place for place in route if place != OFF]
            # Counts cannot tell which photon is which.
            is_swap = route != self._route and set(route) == set(self._route)
            if lit and len(set(lit)) == len(lit) and set(lit) <= set(self._known) and not is_swap:
                yield route

    def _usual_ratio(self) -> tuple[float, float]:
        """Return the logarithm of source 2's brightness over source 1's, and its spread."""
        unknown = (0.0, 0.7)
        last_of_route = {
            each.route: each
            for each in self._earlier
            if len(each.route) == 2 and set(each.route) <= set(self._known) - set(REFERENCE)
        }
        fits = (self._score(each, each.route, unknown) for each in last_of_route.values())
        # One that was kept on the operator's word may still have been wrong.
        found = [ratio for score, ratio in fits if score < _ODDS + 2 * len(self._seen.counts)]
        return (float(np.median(found)), 0.25) if found else unknown

    def _score(self, point: Point, route: Route, ratio: tuple[float, float]) -> tuple[float, float]:
        """Return how badly a route explains a count, and the sources' best log ratio."""
        seen = _Light.of([point], self._dark_hz)
        lights = [self._known[p].during(seen.duration_s) for p in route if p != OFF]
        variance = seen.variance + sum(light.variance for light in lights)
        if len(lights) == 1:
            shares, level = _misfit(seen.counts, lights[0].counts, variance, _WANDER)
            pairs = 4 * _ODDS * _has_pairs(point)
            return float(shares + (level / _DRIFT) ** 2 + pairs), ratio[0]
        first, second = (light.counts for light in lights)
        apart = np.outer(first, second) * (1 - np.eye(len(first)))
        # Two photons in one detector make one click, and up to twice as many do so in a dip.
        merged = max(point.true_pairs, 0) * first * second / max(apart.sum(), 1.0)
        models = first + np.exp(_LOG_RATIOS)[:, None] * second
        shares, level = _misfit(
            seen.counts + 1.2 * merged, models, variance + (0.4 * merged) ** 2, _WANDER
        )
        scores = shares + (level / _DRIFT) ** 2 + ((_LOG_RATIOS - ratio[0]) / ratio[1]) ** 2
        upper = np.triu_indices(len(first), 1)
        true = (point.pairs - point.accidentals)[upper].clip(0)
        by_pairs, _ = _misfit(true, (apart + apart.T)[upper], point.pairs[upper] + 2.0, 2 * _WANDER)
        excess = min(max(float(by_pairs) - len(true), 0.0), _MOST_FROM_PAIRS)
        if point.true_pairs < 4 * np.sqrt(point.accidentals[upper].sum()) + 3:
            excess = _FOR_NO_PAIRS
        return float(scores.min()) + excess, float(_LOG_RATIOS[scores.argmin()])

    def _describe(self, likely: Route) -> str:
        remarks = []
        for source, (asked, found) in enumerate(zip(self._route, likely, strict=True)):
            if found != asked:
                still = " still" * (self._before is not None and self._before[source] == found)
                where = "blocked" if found == OFF else f"in {_named(found)}"
                remarks.append(f"source {source + 1}{still} seems to be {where}")
        return ", and ".join(remarks)


def is_darker_than_dark(point: Point, dark_hz: Floats | float) -> bool:
    """Return whether a count shows that the dark counts were taken with a source lit."""
    usual = dark_hz * point.duration_s * np.ones(len(point.singles))
    return bool(np.any(point.singles < 0.5 * usual - 10 * np.sqrt(usual)))
