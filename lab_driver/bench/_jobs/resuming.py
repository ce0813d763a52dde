"""What must be as it was, beyond the bench file, before a run goes on."""

import math
import re
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from lab_driver.bench._assembly.bench import Bench
from lab_driver.errors import InputError
from lab_driver.runs import read_documents

_TOLERANCE_DEG, _TOLERANCE_RAD = 0.3, 0.03
_MOST_NAMED = 6


def keep_scales(bench: Bench, folder: Path) -> None:
    """Give each axis the counts a unit that the run began with, whatever is known today."""
    scales: dict[str, float] = {}
    for name, document in read_documents(folder):
        for device, about in (
            document.get("configuration", {}).items() if name == "descriptor" else ()
        ):
            details = str(about.get("data", {}).get(f"{device}_details"))
            if found := re.search(r"counts_per_(?:mm|deg)=([\d.e+]+)", details):
                scales.setdefault(device, float(found[1]))
    for device, counts in scales.items():
        bench.use_scale(device, counts)


def refuse_moved_actuators(bench: Bench, folder: Path) -> None:
    """Refuse to add counts of another matrix to a run."""
    baselines: set[str] = set()
    for name, document in read_documents(folder):
        if name == "descriptor" and document["name"] == "baseline":
            baselines.add(document["uid"])
        elif name == "event" and document["descriptor"] in baselines:
            if changes := list(_changes(bench, document["data"])):
                more = f"; and {len(changes) - _MOST_NAMED} more" * (len(changes) > _MOST_NAMED)
                raise InputError(
                    f"the interferometer is not set as it was when the run in {folder} began: "
                    f"{'; '.join(changes[:_MOST_NAMED])}{more}. Set it as it was, or start a new "
                    "run in another folder"
                )
            return


def _changes(bench: Bench, before: Mapping[str, Any]) -> Iterator[str]:
    devices = dict.fromkeys((*bench.rotators.values(), *bench.actuators.values()))
    # The plan turns the ports' plates itself.
    for device in (each for each in devices if each.name not in bench.config.wiring.rotators):
        if (was := before.get(f"{device.name}_mount_deg")) is not None:
            now = device.driver.read_position()
            if abs(math.remainder(now - was, 180)) > _TOLERANCE_DEG:
                yield f"{device.name} was at {was:.2f}° and is at {now:.2f}°"
        elif (was := before.get(f"{device.name}_power_mw")) is not None:
            device.trigger().wait()
            now = device.power_mw.get()
            if abs(now - was) * device.slope_rad_per_mw.get() > _TOLERANCE_RAD:
                yield f"{device.name} had {was:.2f} mW and has {now:.2f} mW"
