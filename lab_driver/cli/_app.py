"""The list of commands, and the exit codes."""

import importlib
import importlib.util
import io
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Annotated, Any, NoReturn

import typer

from lab_driver import __version__
from lab_driver.cli._common import say, warn
from lab_driver.errors import InputError, LabDriverError, LabDriverWarning

_COMMANDS = {
    "_characterize": ("demo", "init", "characterize", "analyze"),
    "_check": ("check",),
    "_files": ("dip", "spectrum", "export"),
    "_count": ("count",),
    "_emulate": ("emulate",),
    "_program": ("decompose", "program", "calibrate"),
    "_predict": ("predict",),
    "_study": ("study",),
}

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
for _module, _names in _COMMANDS.items():
    if importlib.util.find_spec(f"lab_driver.cli.{_module}"):
        for _name in _names:
            _function = getattr(importlib.import_module(f"lab_driver.cli.{_module}"), _name, None)
            if _function:
                app.command()(_function)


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
