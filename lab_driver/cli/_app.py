"""The list of commands, and the exit codes."""

import io
import os
import sys
import warnings
from collections.abc import Callable, Sequence
from typing import Annotated, Any, NoReturn

import typer

from lab_driver import __version__
from lab_driver.cli import (
    _characterize,
    _check,
    _count,
    _emulate,
    _files,
    _history,
    _predict,
    _program,
    _study,
)
from lab_driver.cli._common import say, warn
from lab_driver.errors import InputError, LabDriverError, LabDriverWarning

_COMMANDS: dict[str, Sequence[Callable[..., None]]] = {
    "Characterize": (
        _characterize.demo,
        _characterize.init,
        _check.check,
        _characterize.characterize,
        _characterize.analyze,
    ),
    "Look back": (_history.view, _history.runs, _history.compare),
    "Program": (_program.decompose, _program.program, _program.calibrate),
    "Several photons": (_predict.predict, _predict.three_photon),
    "Files": (_files.dip, _files.spectrum, _count.count, _files.export),
    "Simulate": (_emulate.emulate, _study.study),
}

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
for _panel, _commands in _COMMANDS.items():
    for _command in _commands:
        app.command(rich_help_panel=_panel)(_command)


def _show_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"lab-driver {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Print the version.")
    ] = False,
) -> None:
    """Characterize, program and predict multi-port interferometers."""


def _show_warning(message: Warning | str, *args: Any, **kwargs: Any) -> None:
    warn([str(message)])


def _fail(message: object, code: int) -> NoReturn:
    say(f"error: {message}")
    sys.exit(code)


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command. Exit with 1 when an instrument or a run fails, and 2 for bad input."""
    os.environ.setdefault("OPHYD_CONTROL_LAYER", "dummy")
    for stream in (sys.stdout, sys.stderr):
        # A Windows code page has no Greek letters.
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")
    with warnings.catch_warnings():
        warnings.simplefilter("default", LabDriverWarning)
        warnings.showwarning = _show_warning
        try:
            app(arguments, prog_name="lab-driver")
        except InputError as error:
            _fail(error, 2)
        except LabDriverError as error:
            _fail(error, 1)
        except OSError as error:
            wrong_path = FileNotFoundError | FileExistsError | PermissionError
            wrong_kind = IsADirectoryError | NotADirectoryError
            place = f"{error.filename}: " if error.filename else ""
            code = 2 if isinstance(error, wrong_path | wrong_kind) else 1
            _fail(f"{place}{error.strerror or error}", code)
