"""What every command shares: output, progress, and the options that recur."""

import json
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

ProtocolName = Literal["two-photon", "scattershot"]

JsonOption = Annotated[bool, typer.Option("--json", help="Print one JSON object.")]
SeedOption = Annotated[int, typer.Option(min=0, help="Seed of everything random.")]
BenchArgument = Annotated[Path, typer.Argument(metavar="BENCH", help="The bench file.")]
OutOption = Annotated[
    Path | None, typer.Option(help="Folder to write into. Nothing in it is overwritten.")
]
ResumeOption = Annotated[bool, typer.Option("--resume", help="Go on with the run in --out.")]
SalvageOption = Annotated[
    bool, typer.Option("--salvage", help="Use every intact line of a damaged run.")
]


def say(text: str) -> None:
    """Print a remark on standard error."""
    typer.echo(text, err=True)


def warn(messages: Iterable[str]) -> None:
    """Print warnings on standard error."""
    for message in messages:
        say(f"warning: {message}")


def emit(as_json: bool, payload: Mapping[str, Any], text: str) -> None:
    """Print a command's outcome, for a script or for a person."""
    typer.echo(json.dumps(payload, allow_nan=False) if as_json else text)


def table(header: Iterable[object], rows: Iterable[Iterable[object]]) -> str:
    """Return rows as aligned plain text."""
    cells = [[str(cell) for cell in row] for row in (header, *rows)]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    return "\n".join("  ".join(map(str.ljust, row, widths)).rstrip() for row in cells)


@contextmanager
def progress() -> Iterator[Callable[[str, float, float], None]]:
    """Yield ``update(label, done, total)``, which shows progress and time left."""
    from lab_driver.cli._progress import ProgressDisplay

    with ProgressDisplay() as display:
        yield display.update


ViewOption = Annotated[bool, typer.Option("--view", help="Follow it in a browser.")]


def viewing(folder: Path | None) -> AbstractContextManager[None]:
    """Show a run's folder in a browser during a ``with`` block, if there is a folder."""
    if folder is None:
        return nullcontext()
    from lab_driver.viewer._internal import beside

    return beside(folder, say)


WorkersOption = Annotated[
    int | None, typer.Option(min=1, max=1024, help="Local processes: one for each core by default.")
]
SchedulerOption = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Run on this Dask scheduler instead.")
]

MatrixArgument = Annotated[
    str,
    typer.Argument(
        metavar="MATRIX", help="A file, a result, or a name such as fourier:4 or haar:6:SEED."
    ),
]
ImaginaryOption = Annotated[
    Path | None, typer.Option(help="The imaginary part, if MATRIX holds only the real one.")
]


def read_unitary(matrix: str, imaginary: Path | None, reading: Any) -> tuple[Any, float]:
    """Return the nearest unitary to a MATRIX argument and its distance, and warn if it moved."""
    from lab_driver.decomposition._internal import unitary_of
    from lab_driver.formats import read_matrix
    from lab_driver.formats._internal import result_if_any

    if not imaginary and (result := result_if_any(matrix)):
        unitary, distance, notes = unitary_of(result, matrix)
        warn(notes)
        return unitary, distance
    return made_unitary(read_matrix(matrix, imaginary=imaginary, options=reading), matrix)


def made_unitary(given: Any, matrix: str) -> tuple[Any, float]:
    """Do the same for a MATRIX argument that has been read already."""
    from lab_driver.decomposition._internal import NEGLIGIBLE_DISTANCE, as_unitary, describe_move

    unitary, distance = as_unitary(given, matrix)
    warn([describe_move(distance, matrix)] * (distance > NEGLIGIBLE_DISTANCE))
    return unitary, distance
