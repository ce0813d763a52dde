"""The command ``study``."""

from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from lab_driver.cli._common import (
    JsonOption,
    OutOption,
    SchedulerOption,
    SeedOption,
    WorkersOption,
    emit,
    progress,
    table,
)
from lab_driver.cli._reading import SPECTRUM, reads
from lab_driver.errors import InputError
from lab_driver.formats import ReadOptions


@reads(SPECTRUM)
def study(
    reading: ReadOptions,
    kind: Annotated[
        Literal["counts", "gamma", "both"],
        typer.Argument(help="What the error is plotted against."),
    ] = "both",
    trials: Annotated[int, typer.Option(help="Matrices at each point.")] = 50,
    modes: Annotated[int, typer.Option(help="Ports of the interferometer.")] = 4,
    values: Annotated[
        list[float] | None, typer.Option("--value", help="A count, or a γ, to try. Repeatable.")
    ] = None,
    spectra: Annotated[
        list[Path] | None, typer.Option("--spectrum", help="A photon's spectrum. Once or twice.")
    ] = None,
    seed: SeedOption = 0,
    workers: WorkersOption = None,
    scheduler: SchedulerOption = None,
    out: OutOption = None,
    as_json: JsonOption = False,
) -> None:
    """Compare the methods on simulated counts, and plot their errors."""
    from lab_driver.formats import read_spectrum
    from lab_driver.formats._internal import new_run_path, refuse_existing
    from lab_driver.study import run_study

    kinds: Any = ("counts", "gamma") if kind == "both" else (kind,)
    if values and kind == "both":
        raise InputError("--value needs one kind of study: counts or gamma")
    out = out or new_run_path("study")
    refuse_existing(*(out / f"study-{each}.{end}" for each in kinds for end in ("json", "png")))
    lines = [read_spectrum(path, options=reading) for path in spectra or ()]
    payload, texts = {}, []
    for each in kinds:
        with progress() as update:
            found = run_study(
                each, trials=trials, modes=modes, values=values, spectra=lines, seed=seed,
                scheduler=scheduler, workers=workers, progress=update,
            )  # fmt: skip
        payload[each] = summary = found.summary()
        summary["figure"] = str(found.save(out))
        columns = [summary["values"], *(m["median"] for m in summary["methods"].values())]
        rows = ([f"{value or 0:.4g}" for value in row] for row in zip(*columns, strict=True))
        texts += ["median trace distance", table([each, *summary["methods"]], rows)]
        texts.append(f"figure: {summary['figure']}\n")
    emit(as_json, payload, "\n".join(texts).strip())
