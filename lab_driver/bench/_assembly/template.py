"""A new bench file."""

import json
import tomllib
from importlib import resources
from pathlib import Path
from string import Template

from lab_driver.bench._assembly.file import parse_bench
from lab_driver.bench._assembly.polarization_settings import polarization_sections
from lab_driver.bench._assembly.programming_settings import Scheme
from lab_driver.decomposition import Layout
from lab_driver.errors import InputError
from lab_driver.formats._internal import PathLike, write_new_text


def write_bench_file(
    path: PathLike, *, modes: int = 4, programmable: Scheme | None = None, internal: int = 1
) -> Path:
    """Write a commented bench file that runs as it is, simulated.

    ``programmable`` adds the actuators of an interferometer of that scheme. ``internal=2`` adds the
    waveplates that prepare and analyse two polarizations on each path.

    Returns
    -------
    Path
        The new file. One that exists is never overwritten.

    Examples
    --------
    >>> write_bench_file("bench.toml", modes=3).name
    'bench.toml'
    """
    from lab_driver.bench._assembly.config import MAX_MODES

    if not 2 <= modes <= MAX_MODES:
        raise InputError(f"modes must be from 2 to {MAX_MODES}, not {modes}")
    template = resources.files(__package__).joinpath("template.toml").read_text("utf-8")
    text = Template(template).substitute(modes=modes, channels=list(range(1, modes + 1)))
    if programmable:
        text += _programming(programmable, modes)
    text += _polarization(modes, internal)
    parse_bench(tomllib.loads(text), origin=str(path))
    return write_new_text(path, text)


def _polarization(modes: int, internal: int) -> str:
    if not (sections := polarization_sections(modes, internal, dict)):
        return ""
    text = """
# Each source is polarized along H. Plates are listed in the order in which light meets them.
# An analyser is a polarizing "splitter" with two detectors, or a "polarizer" with one.
[polarization]
internal_modes = 2
"""
    for side, ports in sections["polarization"].items():
        rows = (", ".join(f"{k} = {json.dumps(v)}" for k, v in port.items()) for port in ports)
        text += f"{side} = [\n" + "".join(f"    {{ {row} }},\n" for row in rows) + "]\n"
    text += (
        '\n# A plate is "qwp" or "hwp". zero_deg is what its mount reads with the fast axis at H.\n'
    )
    rotator = 'driver = "simulated"\nplate = "qwp"\nzero_deg = 0.0\n'
    return text + "\n".join(f"[rotators.{name}]\n{rotator}" for name in sections["rotators"])


def _programming(scheme: Scheme, modes: int) -> str:
    layout = Layout(scheme, modes, 2 if scheme == "spatial-internal" else 1)
    phases = [part.name for part in layout.parts if part.kind == "phase"]
    plates = [part.name for part in layout.parts if part.kind in ("qwp", "hwp") and not part.fixed]
    template = resources.files(__package__).joinpath("programming.toml").read_text("utf-8")
    text = Template(template).substitute(scheme=scheme, internal_modes=layout.internal_modes)
    text += "".join(f'{n} = {{ heaters = "bank", channel = {k} }}\n' for k, n in enumerate(phases))
    if plates:
        text += "\n# A plate has the rotator of its name. An arm's λ/4 plates stay at 45°.\n"
        text += "[rotators]\n" + "".join(f'{n} = {{ driver = "simulated" }}\n' for n in plates)
    return text
