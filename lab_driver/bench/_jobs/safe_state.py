"""Making a bench safe, and saying in what state it is."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from lab_driver._parallel import in_background
from lab_driver.bench._assembly.bench import Bench, opened
from lab_driver.bench._assembly.config import METER_SWITCH, Entry
from lab_driver.bench._assembly.file import BenchLike
from lab_driver.devices._internal import named

# Less than a heater driver's own noise can be told from.
_OFF_V = 0.05


@dataclass
class BenchState:
    """How a bench was left, as its instruments report it.

    Attributes
    ----------
    states : dict
        By instrument, in words.
    problems : dict
        By instrument: why it could not be made safe, or be asked.
    """

    states: dict[str, str] = field(default_factory=dict)
    problems: dict[str, str] = field(default_factory=dict)

    def __str__(self) -> str:
        known = "; ".join(f"{name} {state}" for name, state in self.states.items())
        lines = [f"the bench is left so: {known}"] * bool(known)
        lines += [f"the state of {name} is UNKNOWN: {why}" for name, why in self.problems.items()]
        return "\n".join(lines) or "the bench has no heater, shutter or axis to leave"


def off(bench: Bench | BenchLike) -> BenchState:
    """Stop every axis, shut off the sources and turn every heater off. Nothing else moves.

    An instrument that cannot be reached is named in the outcome, and holds up no other.

    Returns
    -------
    BenchState
        Each instrument's state in words, and its problem if it could not be made safe.

    Examples
    --------
    >>> off(simulated_bench(2)).problems
    {}
    """
    with opened(bench) as lab:
        return make_safe(lab, lab.config.instruments(), heaters_off=True)


def make_safe(bench: Bench, entries: Iterable[Entry], *, heaters_off: bool) -> BenchState:
    """Bring these instruments to rest, side by side, so that a dead one delays no other."""
    steps: dict[str, Callable[[Bench, Entry], str]] = {"stage": _rest, "rotator": _rest}
    steps |= {"shutter": _shut, "switch": _park, "heaters": partial(_cool, really=heaters_off)}
    tasks = {
        entry.name: in_background(partial(steps[entry.kind], bench, entry), entry.name)
        for entry in entries
        if entry.kind in steps
    }
    left = BenchState()
    for name, task in tasks.items():
        if isinstance(error := task.exception(), Exception):
            left.problems[name] = str(named(error, name))
        elif task.result():
            left.states[name] = task.result()
    if bench.config.router.driver == "switches" and vars(bench).get("router"):
        bench.router.route.put("unknown")  # type: ignore[union-attr]
    return left


def _rest(bench: Bench, entry: Entry) -> str:
    driver, unit = bench.driver(entry.name), "mm" if entry.kind == "stage" else "deg"
    state = driver.read_state()
    if state == "moving" and hasattr(driver, "halt"):
        driver.halt()
        state = driver.read_state()
    place = f"at {driver.read_position():.4f} {unit}"
    if state == "moving":
        return f"is STILL MOVING {place}"
    return f"rests {place}" + f" ({state})" * (state != "ready")


def _shut(bench: Bench, entry: Entry) -> str:
    bench.driver(entry.name).set_open(False)
    return "is closed"


def _park(bench: Bench, entry: Entry) -> str:
    if entry.name == METER_SWITCH or bench.config.router.sources[entry.index_of_source].shutter:
        return ""
    bench.driver(entry.name).select(0)
    return "is parked"


def _cool(bench: Bench, entry: Entry, *, really: bool) -> str:
    bank: Any = bench.driver(entry.name)
    heaters, failures = bench.heaters_of(entry.name), []
    if not heaters:
        return "is untouched, since [programming] names none of its channels"
    for heater in heaters if really else ():
        try:
            heater.off()
        except Exception as error:
            failures.append(error)
            # One bad channel must not leave the others hot, but a dead bank takes no more.
            bank.identify()
    if failures:
        raise failures[0]
    volts = [abs(bank.read_voltage(heater.channel.get())) for heater in heaters]
    if hot := sum(each > _OFF_V for each in volts):
        return f"has {hot} of {len(volts)} heaters ON, at up to {max(volts):.2f} V"
    return f"has its {len(volts)} heaters off"
