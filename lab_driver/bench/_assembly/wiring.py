"""The wiring that a bench file describes. A `ValueError` here names the key that is wrong."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import combinations
from typing import TYPE_CHECKING

from lab_driver.runs import Wiring

if TYPE_CHECKING:
    from lab_driver.bench._assembly.config import BenchConfig, CounterSettings

Ports = tuple[int, ...]


def build_wiring(config: BenchConfig) -> Wiring:
    """Return which ports are fed and watched, and through which waveplates."""
    polarization, counter = config.polarization, config.counter
    kinds = {name: rotator.plate for name, rotator in config.rotators.items()}
    if polarization:
        polarization.check(config.modes, kinds)
    internal = polarization.internal_modes if polarization else 1
    preparers = tuple(port.optics(kinds) for port in polarization.inputs) if polarization else ()
    analysers = tuple(port.optics(kinds) for port in polarization.outputs) if polarization else ()
    paths = config.modes // internal
    inputs, outputs = (
        _ports("inputs", config.inputs, paths),
        _ports("outputs", config.outputs, paths),
    )
    moved = bool(counter and (counter.move_detectors or counter.placements))
    if internal > 1:
        if moved or inputs != outputs or outputs != tuple(range(paths)):
            raise ValueError(
                "with two polarizations every path is measured at once: leave out inputs, outputs, "
                "counter.move_detectors and counter.placements"
            )
        outputs = tuple(
            o for o in outputs for _ in range(1 + (analysers[o].analyser == "splitter"))
        )
    placements = _placements(counter, outputs) if counter and moved else (outputs,)
    channels, detectors = counter.channels if counter else (), len(placements[0])
    if channels and (len(channels) != detectors or len(set(channels)) < detectors):
        each = "detector, H before V at a splitter" if internal > 1 else "output"
        too_few = internal == 1 and 2 <= len(channels) < detectors and not moved
        raise ValueError(
            f"counter.channels must list {detectors} channels, one for each {each}"
            + "; with fewer detectors, name the outputs or set counter.move_detectors" * too_few
        )
    return Wiring(config.modes, inputs, placements, internal, preparers, analysers)


def _ports(key: str, given: Sequence[int] | None, paths: int) -> Ports:
    if given is None:
        return tuple(range(paths))
    if len(set(given)) < max(len(given), 2) or max(given) > paths:
        raise ValueError(
            f"{key} must list two or more different ports from 1 to {paths}; it is {list(given)}"
        )
    return tuple(port - 1 for port in given)


def _placements(counter: CounterSettings, outputs: Ports) -> tuple[Ports, ...]:
    from lab_driver.plans._internal import placements_in_turn

    if not counter.placements:
        if not 2 <= len(counter.channels) < len(outputs):
            raise ValueError(
                "counter.move_detectors needs counter.channels: two or more, and fewer than the "
                f"{len(outputs)} outputs"
            )
        return placements_in_turn(outputs, len(counter.channels))
    placements = tuple(tuple(port - 1 for port in each) for each in counter.placements)
    detectors = max(len(counter.channels or placements[0]), 2)
    for given, each in zip(counter.placements, placements, strict=True):
        if len(each) != detectors or len(set(each) & set(outputs)) < detectors:
            raise ValueError(
                f"counter.placements: {list(given)} must list {detectors} different outputs, "
                "one for each detector"
            )
    if any(first == second for first, second in combinations(placements, 2)):
        raise ValueError("counter.placements: a placement is listed twice")
    tied = set(placements[0])
    for _ in placements:
        tied.update(*(each for each in placements if not tied.isdisjoint(each)))
    if loose := {port for each in placements for port in each} - tied:
        raise ValueError(
            f"counter.placements: nothing ties output {min(loose) + 1} to output {min(tied) + 1}; "
            "let each placement share two outputs with another"
        )
    return placements
