"""A new bench file."""

import tomllib
from importlib import resources
from pathlib import Path
from string import Template

from lab_driver.bench._assembly.file import parse_bench
from lab_driver.bench._assembly.programming_settings import Scheme
from lab_driver.decomposition import Layout
from lab_driver.errors import InputError
from lab_driver.formats._internal import PathLike, write_new_text


def write_bench_file(path: PathLike, *, modes: int = 4, programmable: Scheme | None = None) -> Path:
    """Write a commented bench file that runs as it is, simulated.

    ``programmable`` adds the actuators of an interferometer of that scheme.
    """
    from lab_driver.bench._assembly.config import MAX_MODES

    if not 2 <= modes <= MAX_MODES:
        raise InputError(f"modes must be from 2 to {MAX_MODES}, not {modes}")
    template = resources.files(__package__).joinpath("template.toml").read_text("utf-8")
    text = Template(template).substitute(modes=modes, channels=list(range(1, modes + 1)))
    if programmable:
        text += _programming(programmable, modes)
    parse_bench(tomllib.loads(text), origin=str(path))
    return write_new_text(path, text)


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
