"""A new bench file."""

import tomllib
from importlib import resources
from pathlib import Path
from string import Template
from typing import Literal

from lab_driver.bench._file import parse_bench
from lab_driver.errors import InputError
from lab_driver.formats._new_file import write_new_text
from lab_driver.formats._text import PathLike

Programmable = Literal["reck", "clements", "spatial-internal"]


def write_bench_file(
    path: PathLike, *, modes: int = 4, programmable: Programmable | None = None
) -> Path:
    """Write a commented bench file that runs as it is, simulated.

    ``programmable`` adds the actuators of an interferometer of that scheme.
    """
    from lab_driver.bench._config import MAX_MODES

    if not 2 <= modes <= MAX_MODES:
        raise InputError(f"modes must be from 2 to {MAX_MODES}, not {modes}")
    template = resources.files(__package__).joinpath("template.toml").read_text("utf-8")
    text = Template(template).substitute(modes=modes, channels=list(range(1, modes + 1)))
    if programmable:
        from lab_driver.bench._programming import template_sections

        text += "\n" + template_sections(programmable, modes)
    parse_bench(tomllib.loads(text), origin=str(path))
    return write_new_text(path, text)
