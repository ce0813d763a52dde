"""What a learnt crosstalk matrix says of the heaters and their wiring."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from lab_driver._types import Floats
from lab_driver.chips._chip import Chip, Finding
from lab_driver.chips._misfit import stabilized
from lab_driver.chips._readings import Readings

# As shares of what a heater of this chip usually does.
DEAD, _WEAK = 0.15, 0.5
_READINGS_FOR_LAG = 1000


def diagnose(chip: Chip, nominal: Chip, readings: Readings) -> Iterator[Finding]:
    """Yield each heater that is dead, weak, or wired to another phase than its name says."""
    names = [each.name for each in chip.actuators]
    moved = np.ptp(readings.drives, axis=0) > 0
    if still := tuple(name for name, does in zip(names, moved, strict=True) if not does):
        message = f"the drive of {_some(still)} never changes, so nothing is learnt of it"
        yield Finding("unmoved", still, message)
    if unlit := tuple(str(k + 1) for k in range(readings.modes) if k not in readings.inputs):
        message = f"no reading lights input {_some(unlit)}: the matrix is a guess there"
        yield Finding("unlit", unlit, message)
    expected = np.abs(nominal.crosstalk).max(axis=0, initial=0)
    effect = chip.crosstalk * (moved & chip._is_heater) / np.where(expected > 0, expected, 1)
    if chip.layout.scheme == "mixers":
        spread = np.ptp(np.pad(effect, ((0, chip.layout.modes - len(effect)), (0, 0))), axis=0)
        for column in np.flatnonzero(moved & (spread < DEAD * spread.max())):
            yield _dead(names[column])
    else:
        yield from _wiring(chip, np.abs(effect), moved & chip._is_heater)


def lag(chip: Chip, readings: Readings) -> tuple[float, float]:
    """Return how much of the reading before is left in each, and the infidelity that this causes.

    Both are 0 unless the misses clearly follow the earlier drives.
    """
    some = readings.take(np.arange(1, min(len(readings), _READINGS_FOR_LAG)))
    earlier = (readings.drives[: len(some)] - readings.drives.mean(axis=0)) * chip._is_heater
    shares = (chip._shares(some.drives + step * earlier, some.inputs) for step in (0, 1e-4))
    model, nudged, seen = (stabilized(each, 1e-3)[0] for each in (*shares, some.shares))
    slope = (nudged - model) / 1e-4
    pulls = np.sum((seen - model) * slope, axis=1)
    if not pulls.sum() > 5 * np.linalg.norm(pulls):
        return 0.0, 0.0
    left = pulls.sum() / np.sum(slope**2)
    return float(left), float(2 * left**2 * np.sum(slope**2) / len(some))


def _wiring(chip: Chip, effect: Floats, tried: np.ndarray) -> Iterator[Finding]:
    names = [each.name for each in chip.actuators]
    rows = [
        k for k, own in enumerate(chip._own) if own >= 0 and tried[own] and chip._network.is_seen[k]
    ]
    if not rows:
        return
    effect = effect / (np.quantile(effect[rows].max(axis=1), 0.75) or 1.0)
    follows = {}
    for row in rows:
        own, strongest = effect[row, chip._own[row]], int(effect[row].argmax())
        name = chip.phases[row]
        if effect[row, strongest] > max(_WEAK, 2 * own):
            follows[name] = names[strongest]
        elif own < DEAD:
            yield _dead(name)
        elif own < _WEAK:
            yield Finding("weak", (name,), f"{name} has only {own:.0%} of the usual slope")
    for name, other in follows.items():
        # A phase at a port shows nothing, so only half of a swap with one is seen.
        if follows.get(other) != name and other not in chip.layout.port_phases:
            message = f"{name} is miswired: its phase follows the drive of {other}"
            yield Finding("miswired", (name, other), message)
        elif other not in follows or names.index(name) < names.index(other):
            message = f"{name} and {other} are swapped: {name} follows the drive of {other}"
            yield Finding("swapped", (name, other), message)


def _dead(name: str) -> Finding:
    return Finding("dead", (name,), f"{name} is dead: its phase does not follow any drive")


def _some(names: tuple[str, ...]) -> str:
    return ", ".join(names[:8]) + f" and {len(names) - 8} more" * (len(names) > 8)
