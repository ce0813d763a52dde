"""The plate angles and placements that together determine a device."""

import hashlib
import itertools
from collections.abc import Iterable, Sequence
from functools import cache

import numpy as np

from lab_driver.characterization import Beam
from lab_driver.runs import PortOptics, Wiring
from lab_driver.runs._internal import States

# Horizontal, vertical, diagonal, antidiagonal, and right and left circular light.
_JONES = {"H": (1, 0), "V": (0, 1), "D": (1, 1), "A": (1, -1), "R": (1, 1j), "L": (1, -1j)}
# With half-wave and quarter-wave plates, these angles reach each of those exactly.
_ANGLES_DEG = (0.0, 22.5, 45.0, 67.5, 90.0, 112.5, 135.0, 157.5)
# What the first photon is prepared in, what the others are, and what the outputs look for in turn.
# The last two give the cosine and the sine of a phase that only H and V together can show.
_SCANS = (("H", "H", "H"), ("H", "V", "DR"), ("D", "D", "D"), ("D", "D", "DR"))
_SCANS_BEHIND_POLARIZERS = (("V", "V", "V"), ("R", "D", "VH"))
_ODD_SETTINGS = 12


def placements_in_turn(outputs: Sequence[int], detectors: int) -> tuple[tuple[int, ...], ...]:
    """Return where to put too few detectors, so that the phases of all outputs are tied together.

    The first two outputs stay watched: one ties the phases, and the second their signs.
    """
    first, second, *others = outputs
    if detectors == 2:
        return ((first, second), *((stays, o) for stays in (first, second) for o in others))
    placements = [tuple(outputs[:detectors])]
    for start in range(detectors, len(outputs), detectors - 2):
        new = outputs[start : start + detectors - 2]
        placements.append((*placements[-1][: detectors - len(new)], *new))
    return tuple(placements)


def singles_states(wiring: Wiring, inputs: Sequence[int]) -> list[States]:
    """Return the plates' angles for the singles of inputs that are lit together.

    H, V, D and R go in, and each is analysed in three bases. That gives the 2 × 2 block from a path
    to a path up to a phase. Settings at odd angles follow, which show the plates' own errors.
    """
    if wiring.internal == 1:
        return [wiring.resting]
    looked_for = "HVDARL" if wiring.loses_light else "HDR"
    named = [_states(wiring, inputs, sent, sent, seen) for sent in "HVDR" for seen in looked_for]
    names = [name for name in wiring.rotators if name in named[0]]
    numbers = range(_ODD_SETTINGS * (2 if wiring.loses_light else 1))
    odd = [{name: _odd_angle(number, k) for k, name in enumerate(names)} for number in numbers]
    return _distinct([*named, *odd])


def scan_states(wiring: Wiring, inputs: Sequence[int]) -> list[States]:
    """Return the plates' angles for the scans of inputs, which give the phases between paths."""
    if wiring.internal == 1:
        return [wiring.resting]
    scans = _SCANS + _SCANS_BEHIND_POLARIZERS * wiring.loses_light
    return _distinct(_states(wiring, inputs, *scan) for scan in scans)


def _odd_angle(setting: int, plate: int) -> float:
    """Return an angle that is as good as random, and the same wherever a run is resumed."""
    return float(int.from_bytes(hashlib.sha256(b"%d,%d" % (setting, plate)).digest()) % 180)


def _distinct(candidates: Iterable[States]) -> list[States]:
    return list({tuple(states.items()): states for states in candidates}.values())


def _states(wiring: Wiring, inputs: Sequence[int], first: str, others: str, seen: str) -> States:
    states: dict[str, float | str] = {}
    for port in inputs:
        states |= _angles(wiring.preparers[port], first if port == inputs[0] else others, False)
    for analyser, state in zip(wiring.analysers, itertools.cycle(seen)):
        states |= _angles(analyser, state, True)
    return states


@cache
def _angles(port: PortOptics, state: str, analysing: bool) -> States:
    """Return the angles that turn H into a state, or that state into H, as nearly as they can."""

    def share(states: States) -> float:
        jones = Beam(0, port.plates(states)).jones
        made = jones[0].conj() if analysing else jones[:, 0]
        return round(float(abs(np.vdot(_JONES[state], made))), 9)

    choices = itertools.product(_ANGLES_DEG, repeat=len(port.rotators))
    return max((dict(zip(port.rotators, angles, strict=True)) for angles in choices), key=share)
