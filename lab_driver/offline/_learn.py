"""Learning a chip from a table of readings, and storing what was learnt."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Any

from lab_driver._types import Progress
from lab_driver.chips import Chip, ChipLayout, Readings, learn, update
from lab_driver.chips._internal import SCHEMES, in_order
from lab_driver.errors import InputError
from lab_driver.formats import ReadOptions, load_chip, read_chip_layout, read_readings, save_chip
from lab_driver.formats._internal import DEFAULTS, PathLike, new_run_path, refuse_file, unused_paths


@dataclass(frozen=True)
class Learnt:
    """A chip, its file, and its report."""

    chip: Chip
    file: Path
    report: Path


def learn_table(
    table: PathLike,
    out: PathLike | None = None,
    *,
    layout: PathLike | ChipLayout | None = None,
    previous: Chip | PathLike | None = None,
    reading: ReadOptions = DEFAULTS,
    progress: Progress | None = None,
    **choices: Any,
) -> Learnt:
    """Learn a chip from a table of readings, and write chip.json and report.html.

    Parameters
    ----------
    table : path
        The table, or a folder that has readings.csv.
    out : path, optional
        The folder. Where the names are taken, the files get a number.
    layout : str, path or ChipLayout, optional
        A name, or a layout file. By default "clements" if the heaters have a mesh's names, and
        otherwise "mixers".
    previous : Chip or path, optional
        The chip as it was. If given, only its drift is learnt.
    reading : ReadOptions
    progress, **choices
        As for `lab_driver.chips.learn`.

    Returns
    -------
    Learnt
        The ``chip``, and the paths of its ``file`` and its ``report``.

    Examples
    --------
    >>> from lab_driver import bench
    >>> file = bench.write_bench_file("bench.toml", modes=2, programmable="clements")
    >>> _ = bench.learn(file, "run")
    >>> learn_table("run/readings.csv", "again").chip.layout.scheme
    'clements'
    """
    refuse_file(out)
    readings = read_readings(table, options=reading)
    parts = None if layout is None else chosen_layout(layout)
    if previous is not None and not isinstance(previous, Chip):
        previous = load_chip(previous)
    try:
        if previous is not None:
            chip = update(previous, readings, seed=choices.get("seed", 0), progress=progress)
        else:
            is_mesh = any(each.name == "c1_theta" for each in readings.actuators)
            parts = parts or ("clements" if is_mesh else "mixers")
            chip = learn(readings, parts, progress=progress, **choices)
    except InputError as error:
        raise InputError(f"{table}: {error}") from None
    folder = new_run_path("chip") if out is None else Path(out)
    return store_chip(chip, folder, in_order(chip, readings), Path(table).name)


def chosen_layout(layout: PathLike | ChipLayout) -> str | ChipLayout:
    """Return a layout's name as it is, and read its file."""
    if isinstance(layout, ChipLayout) or layout in (*SCHEMES, "mixers"):
        return layout  # type: ignore[return-value]
    if not Path(layout).is_file():
        raise InputError(f"the layout {layout} is no file, nor {', '.join(SCHEMES)} or mixers")
    return read_chip_layout(layout)


def store_chip(chip: Chip, folder: Path, readings: Readings | None, title: str) -> Learnt:
    """Write a chip and its report, under names that are free."""
    from lab_driver.report import write_chip_report

    file, report = unused_paths(folder, "chip.json", "report.html")
    save_chip(chip, file)
    return Learnt(chip, file, write_chip_report(chip, report, readings, title=title))
