"""A bench's power meters as one device, with a channel for each detector."""

from collections.abc import Callable
from typing import Any

from lab_driver.bench._assembly.config import METER_SWITCH, BenchConfig
from lab_driver.devices import PowerMeter
from lab_driver.devices._internal import Attendant
from lab_driver.devices.drivers._internal import CarriedMeter, SwitchedMeter
from lab_driver.errors import InputError


def build_power_meter(config: BenchConfig, driver: Callable[[str], Any]) -> PowerMeter:
    """Return the device. A single channel is moved by the meter's switch, or else by hand."""
    meters = [driver(entry.name) for entry in config.instruments() if entry.kind == "power meter"]
    channels, wiring = sum(len(meter.channels) for meter in meters), config.wiring
    if channels != 1 and (config.meter_switch or channels != wiring.detectors):
        needed = "one" if config.meter_switch else f"one, or one for each of {wiring.detectors}"
        raise InputError(
            f"{config.origin}: the power meters have {channels} channels, and need {needed} "
            + ("behind a [meter_switch]" if config.meter_switch else "detectors")
        )
    if config.meter_switch:
        meters = [SwitchedMeter(meters[0], driver(METER_SWITCH), config.meter_positions)]
    elif channels == 1:
        meters = [CarriedMeter(meters[0], _places(config), timeout_s=config.router.timeout_s)]
    device = PowerMeter(meters, name="power_meter")
    if config.router.sources and not all(meter.simulated for meter in config.power_meters):
        device.attendant = Attendant(name="operator", timeout_s=config.router.timeout_s)
    return device


def _places(config: BenchConfig) -> list[str]:
    first, *others = config.wiring.placements
    if others or config.wiring.internal > 1:
        return [f"the fibre of detector {number + 1}" for number in range(len(first))]
    return [f"output {port + 1}" for port in first]
