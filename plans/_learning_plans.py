"""Learning a programmable chip on a bench."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import bluesky.plan_stubs as bps
import bluesky.preprocessors as bpp
import numpy as np
from bluesky.protocols import Movable, Readable
from bluesky.utils import MsgGenerator

from lab_driver._route import to_ports
from lab_driver._types import Floats
from lab_driver.chips import Actuator, Chip, ChipLayout, Readings
from lab_driver.chips._internal import PLATE_SLOPE, Course, announce, nominal_chip
from lab_driver.errors import InputError, LabDriverError
from lab_driver.plans._checks import require, require_positive
from lab_driver.plans._compute_stubs import compute
from lab_driver.plans._session import Session
from lab_driver.runs import Point, Setting
from lab_driver.runs._internal import DARK, FRINGE, POWER, dark_rates_hz, meter_zero


def designed_chip(
    layout: ChipLayout, devices: Mapping[str, Any], max_total_mw: float | None = None
) -> Chip:
    """Return the chip that the devices' own laws describe. A plate's drive is its mount's angle."""
    actuators, slopes, offsets = [], [], {}
    for name, device in devices.items():
        if hasattr(device, "zero_deg"):
            actuators.append(Actuator(name, "deg"))
            slopes.append(PLATE_SLOPE)
            offsets[name] = -PLATE_SLOPE * device.zero_deg.get()
        else:
            slopes.append(device.slope_rad_per_mw.get())
            actuators.append(Actuator(name, "mw", _limit_mw(device)))
            offsets[name] = device.offset_rad.get()
    chip = nominal_chip(layout, tuple(actuators), slopes, max_total_mw)
    pairs = zip(chip.phases, chip.values["offset"], strict=True)
    offset = np.array([offsets.get(name, resting) for name, resting in pairs])
    return replace(chip, values={**chip.values, "offset": offset})


def on_bench(chip: Chip, devices: Mapping[str, Any], max_total_mw: float | None = None) -> Chip:
    """Return a learnt chip in mW and within the devices' limits, or say why it is not theirs."""
    actuators, mw_per_heat = [], []
    for each in chip.actuators:
        device = devices.get(each.name)
        if each.unit == "current" or not hasattr(
            device, "zero_deg" if each.unit == "deg" else "reach_rad"
        ):
            raise InputError(f"the chip is driven by {each.column}, which the bench cannot set")
        factor = 1.0
        if each.unit != "deg":
            kilohms = device.resistance_ohm.get() / 1000  # type: ignore[union-attr]
            factor, power = {"mw": (1.0, 1), "v": (1 / kilohms, 2), "ma": (kilohms, 2)}[each.unit]
            each = Actuator(each.name, "mw", min(factor * each.limit**power, _limit_mw(device)))
        actuators.append(each)
        mw_per_heat.append(factor)
    values = {**chip.values, **{k: chip.values[k] / mw_per_heat for k in ("crosstalk", "bend")}}
    total = max_total_mw or chip.max_total_mw
    return replace(chip, actuators=tuple(actuators), values=values, max_total_mw=total)


def _limit_mw(heater: Any) -> float:
    return heater.reach_rad / heater.slope_rad_per_mw.get()


def moves_for(
    heaters: Any, plates: Mapping[str, Any], drive: Mapping[str, float]
) -> dict[Any, Any]:
    """Return where to send the bank and each rotator. Heaters that a drive leaves out go off."""
    moves: dict[Any, Any] = {
        plate: drive[name] - plate.zero_deg.get() for name, plate in plates.items() if name in drive
    }
    if heaters is not None:
        moves[heaters] = tuple(drive.get(heater.name, 0.0) for heater in heaters.heaters)
    return moves


def set_drives(
    heaters: Movable | None,
    drive: dict[str, float],
    *,
    plates: dict[str, Any] | None = None,
    md: dict[str, Any] | None = None,
) -> MsgGenerator[None]:
    """Set the drives of a learnt chip, and store what the devices read back.

    Parameters
    ----------
    heaters : HeaterBank or None
    drive : dict
        From `lab_driver.chips.Chip.settings`: mW for a heater, and its mount's angle for a plate.
    plates : dict, optional
        The rotator of each plate.
    md : dict, optional
        Metadata for the start document.

    Examples
    --------
    >>> from bluesky import RunEngine
    >>> from lab_driver.bench import Bench, write_bench_file
    >>> RE = RunEngine(call_returns_result=True)
    >>> lab = Bench(write_bench_file("bench.toml", modes=2, programmable="clements"))
    >>> RE(set_drives(lab.heater_bank, {"c1_theta": 20.0})).exit_status
    'success'
    >>> lab.close()
    """
    moves, session = moves_for(heaters, plates or {}, drive), Session()
    known = {*(plates or ()), *(each.name for each in getattr(heaters, "heaters", ()))}
    if odd := [name for name in drive if name not in known]:
        raise InputError(f"no heater or rotator sets {odd[0]}; nothing was moved")
    for device, value in moves.items():
        device.check_value(getattr(device, "nearest_equivalent", tuple)(value))

    def body() -> MsgGenerator[None]:
        yield from bps.checkpoint()
        yield from session.set(moves)
        yield from bps.trigger_and_read(list(moves))

    start = {"motors": [device.name for device in moves], **(md or {})}
    start["hints"] = {"dimensions": [(["time"], "primary")]}
    how = {"plan_name": "set_drives", "plan_args": {"drive": dict(drive)}, "md": start}
    yield from session.run(body(), protocol="programming", **how)  # type: ignore[arg-type]


def learn_chip(
    counter: Readable,
    router: Movable,
    heaters: Movable | None,
    layout: Any = "clements",
    *,
    plates: dict[str, Any] | None = None,
    previous: Any = None,
    readings: int | None = None,
    nonlinear: bool = True,
    dwell_s: float = 1.0,
    seed: int = 0,
    resume_from: str | None = None,
    md: dict[str, Any] | None = None,
) -> MsgGenerator[tuple[Chip, Readings]]:
    """Read all outputs at random drives until the chip is known; return it and its readings.

    Parameters
    ----------
    counter : Readable
        A counter, or a power meter for laser light. Its channels see the outputs, in order.
    router : Movable
    heaters : HeaterBank or None
        Each heater has the name of its phase in the layout.
    layout : str or ChipLayout
    plates : dict, optional
        The rotator of each plate.
    previous : Chip, optional
        The chip as it was. If given, only its drift is learnt.
    readings : int, optional
        The most to take.
    nonlinear : bool
        As for `lab_driver.chips.learn`.
    dwell_s : float
        The time of each reading.
    seed : int
    resume_from : str, optional
        A run folder whose readings need not be taken again.
    md : dict, optional
        Metadata for the start document.

    Examples
    --------
    >>> from bluesky import RunEngine
    >>> from lab_driver.bench import Bench, write_bench_file
    >>> RE = RunEngine(call_returns_result=True)
    >>> lab = Bench(write_bench_file("bench.toml", modes=2, programmable="clements"))
    >>> chip, readings = RE(learn_chip(lab.counter, lab.router, lab.heater_bank)).plan_result
    >>> chip.held_out_rms < 0.01
    True
    >>> lab.close()
    """
    require_positive(dwell_s=dwell_s)
    plates, bank = plates or {}, [] if heaters is None else [heaters]
    for each in bank:
        require(each, "heater bank", Readable, Movable, attribute="heaters")
    for name, plate in plates.items():
        require(plate, f"rotator of {name}", Readable, Movable, attribute="zero_deg")
    role: dict[str, Any] = {"meter" if hasattr(counter, "power_w") else "counter": counter}
    actuators = [*bank, *plates.values()]
    session = Session(router=router, actuators=actuators, resume_from=resume_from, **role)
    modes = yield from session.channel_count()
    devices = {each.name: each for each in getattr(heaters, "heaters", ())} | plates
    parts = previous.layout if previous else layout
    parts = ChipLayout.named(parts, modes, list(devices)) if isinstance(parts, str) else parts
    if parts.modes != modes:
        raise InputError(f"{counter.name} has {modes} channels, and the layout {parts.modes} modes")
    most_mw = getattr(heaters, "max_total_mw", None)
    prior = (
        on_bench(previous, devices, most_mw) if previous else designed_chip(parts, devices, most_mw)
    )
    course = Course(prior, readings, drifted=bool(previous), nonlinear=nonlinear, seed=seed)
    for port in range(modes):
        session.check_route(to_ports(port))
    names, rows = [each.name for each in prior.actuators], list[tuple[Floats, int, Point]]()
    last = next(reversed(session.recording.points), None)

    def taken() -> Readings:
        dark_hz, zero = dark_rates_hz(session.passed), meter_zero(session.passed)
        light = [point.singles - zero - dark_hz * point.duration_s for *_, point in rows]
        drives, inputs = ([row[k] for row in rows] for k in (0, 1))
        return Readings(prior.actuators, np.array(drives), np.array(inputs), np.array(light))

    def read(drives: Floats, port: int) -> MsgGenerator[None]:
        stored = session.recording.point(Setting(to_ports(port)).key(FRINGE, len(rows)))
        # The last stored point may yet be doubted, and so be taken again.
        if not stored or stored.problem or stored is last:
            yield from session.set(
                moves_for(heaters, plates, dict(zip(names, drives.tolist(), strict=True)))
            )
        rows.append(
            (drives, port, (yield from session.count(FRINGE, len(rows), to_ports(port), dwell_s)))
        )

    def body() -> MsgGenerator[tuple[Chip, Readings]]:
        session.expected_s, session.replugs.expected = course.totals[0] * dwell_s, modes + 1
        if session.can_route(()):
            yield from session.count(POWER if session.meter else DARK, 0, (), dwell_s)
        for total, (drives, inputs) in zip(course.totals, course.rounds(), strict=True):
            session.expected_s = (total + 1) * dwell_s
            for row, port in zip(drives, inputs.tolist(), strict=True):
                yield from read(row, port)
            try:
                if (yield from compute(partial(course.is_enough, taken()))):
                    break
            except LabDriverError as error:
                error.readings = taken()  # type: ignore[attr-defined]
                raise
            session.replugs.expected += modes
        assert course.chip is not None
        return announce(course.chip), taken()

    arguments = {"layout": str(parts), "actuators": names, "readings": readings, "seed": seed}
    run = session.run(
        body(), plan_name="learn_chip", plan_args=arguments, protocol="learning", md=md
    )
    outcome = []

    def keep() -> MsgGenerator[None]:
        outcome.append((yield from run))

    yield from bpp.stage_wrapper(keep(), bank)
    return outcome[0]
