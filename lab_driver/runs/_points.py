"""One acquisition of the counter, and whether the light was on for it."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lab_driver._route import Route
from lab_driver.errors import InputError
from lab_driver.runs._setting import Setting

# The fields that say what an event is for.
STEP, KEY, ROUTE, STATES, PROGRESS, NOTE = "step", "point", "route", "states", "progress", "note"
SPECTRA_STREAM, NOTES_STREAM, VOID_STREAM, POWER_STREAM = "spectra", "notes", "voided", "powers"
PROMPTS_STREAM, PROMPT = "prompts", "prompt"
# The streams that have a version of their own. A run that names none has version 1 of each.
STREAM_VERSIONS = {VOID_STREAM: 1, POWER_STREAM: 1, PROMPTS_STREAM: 1}
DARK, SINGLES, SEARCH, SCAN, FRINGE = "dark", "singles", "search", "scan", "fringe"
# Laser light on a power meter, or with no route, its reading in the dark.
POWER = "power"
# How a note begins that holds only until more is counted.
MISSED_TARGET = "the target error"

HISTORY = 5
_SIGMAS = 4.0
_FEWEST_PAIRS_TO_JUDGE = 50.0


def field(data: Mapping[str, Any], device: str, name: str, default: Any = ...) -> Any:
    """Return a device's field, whether classic Ophyd or ophyd-async named it."""
    for key in (f"{device}_{name}", f"{device}-{name}"):
        if key in data:
            return data[key]
    if default is ...:
        raise InputError(f"{device} gives no field {device}_{name}, which the protocol needs")
    return default


@dataclass(frozen=True, eq=False)
class Point:
    """What one event of the primary stream says.

    Attributes
    ----------
    run : str
        The uid of its start document.
    key : str
        Its place in the protocol, by which a resumed run knows it.
    step : str
        What it is for: "dark", "singles", "search", "scan" or "fringe".
    setting : Setting
    delays_fs : tuple of float
        Where each stage really was.
    singles, pairs : ndarray
        In the order of ``channels``.
    chance_window_s : float
        Two unrelated clicks make a pair if they fall in the same span of this length.
    data : mapping
        The whole event.
    heralds : int
        How many of the last channels are heralds.
    patterns : mapping
        With heralds, how often exactly these channels clicked. Bit k of a key is ``channels[k]``.
    problem : str, optional
        Why the point is void.
    power : bool
        Whether ``singles`` are a power meter's readings, in pW.
    """

    run: str
    key: str
    step: str
    setting: Setting
    delays_fs: tuple[float, ...]
    duration_s: float
    channels: tuple[int, ...]
    singles: NDArray[np.float64]
    pairs: NDArray[np.float64]
    chance_window_s: float
    data: Mapping[str, Any]
    heralds: int
    patterns: Mapping[int, int]
    problem: str | None = None
    power: bool = False

    @property
    def route(self) -> Route:
        """Where each source was sent."""
        return self.setting.route

    @property
    def accidentals(self) -> NDArray[np.float64]:
        """The pairs to expect by chance, from the singles."""
        return np.outer(self.singles, self.singles) * self.chance_window_s / self.duration_s

    @property
    def true_pairs(self) -> float:
        """All pairs, less the accidental ones."""
        return float(np.triu(self.pairs - self.accidentals, 1).sum())

    def emissions(self, dark_hz: NDArray[np.float64] | float) -> float:
        """Return how many emissions gave at least one click, which interference hardly changes."""
        return float(np.sum(self.singles - dark_hz * self.duration_s)) - self.true_pairs


def by_setting(points: Iterable[Point], *steps: str) -> dict[Setting, list[Point]]:
    """Return the points of these steps, for each setting."""
    found: dict[Setting, list[Point]] = {}
    for point in points:
        if point.step in steps:
            found.setdefault(point.setting, []).append(point)
    return found


def dark_rates_hz(points: Iterable[Point]) -> NDArray[np.float64] | float:
    """Return each channel's rate with the sources off, or 0 if that was not measured."""
    dark = [point for point in points if not point.route and point.step == DARK]
    if not dark:
        return 0.0
    return np.sum([p.singles for p in dark], axis=0) / sum(p.duration_s for p in dark)


def meter_zero(points: Iterable[Point]) -> NDArray[np.float64] | float:
    """Return what a power meter reads with the laser off, or 0 if that was not measured."""
    dark = [point.singles for point in points if point.step == POWER and not point.route]
    return np.mean(dark, axis=0) if dark else 0.0


def is_lit(points: Sequence[Point], dark: Sequence[Point]) -> bool:
    """Return whether these points hold clearly more than dark counts."""
    duration_s = sum(point.duration_s for point in points)
    background = float(np.sum(dark_rates_hz(dark))) * duration_s
    uncertainty = 1 + duration_s / sum(p.duration_s for p in dark) if dark else 1
    light = sum(point.singles.sum() for point in points) - background
    return bool(light > _SIGMAS * np.sqrt(background * uncertainty))


def find_problem(
    point: Point, dark: Sequence[Point], history: Sequence[Point], may_be_dark: bool = False
) -> str | None:
    """Say why a point is void, given the last good points of the same setting.

    ``may_be_dark`` allows a setting that sends all light past the detectors, until it has been lit.
    """
    if point.duration_s <= 0:
        return "the acquisition was cut short"
    if not point.route:
        return None
    setting, dark_hz = point.setting, dark_rates_hz(dark)
    if may_be_dark and not point.heralds and _is_faint(point, dark_hz, history):
        return None
    if not is_lit([point], dark):
        return f"no light reaches the detectors with {setting}: a source has gone dark"
    # In a fringe any output may go dark.
    if not history or point.step == FRINGE:
        return None
    usual = sum(p.emissions(dark_hz) for p in history)
    usual_s = sum(p.duration_s for p in history)
    brightness = point.emissions(dark_hz) / point.duration_s / max(usual / usual_s, 1e-9)
    # Between runs the source may have been realigned, so only a total loss counts there.
    same_run = history[-1].run == point.run
    if same_run and brightness < 0.02:
        return f"the light has all but gone with {setting}: a source has gone dark"
    dark_counts = dark_hz * point.duration_s
    lit = np.sum([p.singles for p in history], axis=0) * point.duration_s / usual_s - dark_counts
    silent = (point.singles - dark_counts < 0.05 * lit) & (lit > 200 + 20 * np.sqrt(dark_counts))
    if same_run and silent.any():
        channel = point.channels[int(silent.argmax())]
        return f"channel {channel} has gone dark with {setting}: check source and detector"
    if point.heralds:
        return _find_unheralded(point, history) if same_run else None
    expected = sum(p.true_pairs for p in history) / usual_s * point.duration_s * brightness
    noise = _SIGMAS * np.sqrt(np.triu(point.accidentals, 1).sum())
    floor = 0.25 * expected if same_run else min(0.25 * expected, 0.01 * expected + noise)
    # A dip takes the pairs away but leaves the singles; a dark arm takes both.
    if expected > _FEWEST_PAIRS_TO_JUDGE + 2 * noise and point.true_pairs < floor:
        lost = f"singles and pairs have collapsed with {setting}: a source has gone dark"
        return lost if brightness < 0.8 else None
    return None


def _is_faint(point: Point, dark_hz: NDArray[np.float64] | float, history: Sequence[Point]) -> bool:
    """Return whether earlier points of this setting promise too little light to miss it."""
    if not history:
        return True
    share = point.duration_s / sum(p.duration_s for p in history)
    expected = share * sum(p.emissions(dark_hz) for p in history)
    return bool(expected < 200 + 20 * np.sqrt(np.sum(dark_hz) * point.duration_s * (1 + share)))


def _find_unheralded(point: Point, history: Sequence[Point]) -> str | None:
    """Notice a source whose heralds go on while its photons no longer arrive."""

    def followed(each: Point) -> NDArray[np.float64]:
        return (each.pairs - each.accidentals)[-point.heralds :, : -point.heralds].sum(axis=1)

    usual = np.sum([followed(p) for p in history], axis=0)
    heralds = np.sum([p.singles[-point.heralds :] for p in history], axis=0)
    expected = usual / heralds.clip(1) * point.singles[-point.heralds :]
    lost = (expected > _FEWEST_PAIRS_TO_JUDGE) & (followed(point) < 0.4 * expected)
    if lost[: len(point.route)].any():
        return f"no photons follow the heralds of source {lost.argmax() + 1}: it has gone dark"
    return None
