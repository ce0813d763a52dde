"""The list of commands, and the exit codes."""

import atexit
import gc
import os
import sys
import warnings
from collections.abc import Callable, Sequence
from typing import Annotated, Any, NoReturn

import typer

from lab_driver import __version__
from lab_driver.cli import (
    _align,
    _characterize,
    _check,
    _count,
    _emulate,
    _files,
    _history,
    _learn,
    _off,
    _predict,
    _program,
    _study,
)
from lab_driver.cli._common import say, warn
from lab_driver.cli._console import remarks_printed, spell_out_what_the_console_lacks
from lab_driver.errors import InputError, LabDriverError, LabDriverWarning

_COMMANDS: dict[str, Sequence[Callable[..., None]]] = {
    "Align": (_align.rates, _align.move, _align.hom),
    "Characterize": (
        _characterize.demo,
        _characterize.init,
        _check.check,
        _characterize.characterize,
        _characterize.analyze,
        _off.off,
    ),
    "Look back": (_history.view, _history.runs, _history.compare),
    "Program": (_program.decompose, _learn.learn, _program.program, _program.calibrate),
    "Several photons": (_predict.predict, _predict.three_photon),
    "Files": (_files.dip, _files.spectrum, _count.count, _files.export),
    "Simulate": (_emulate.emulate, _study.study),
}


def _show_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"lab-driver {__version__}")
        raise typer.Exit


def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Print the version.")
    ] = False,
) -> None:
    """Characterize, program and predict multi-port interferometers."""


def _build(wanted: Sequence[str] = ()) -> typer.Typer:
    """Return the program. Each command takes time to set up, so a wanted one comes alone."""
    built = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
    built.callback()(_options)
    commands = [(panel, command) for panel, own in _COMMANDS.items() for command in own]
    chosen = [each for each in commands if each[1].__name__.replace("_", "-") in wanted]
    for panel, command in chosen or commands:
        # A negative position is no option.
        settings = {"ignore_unknown_options": command is _align.move}
        built.command(rich_help_panel=panel, context_settings=settings)(command)
    return built


app = _build()


def _show_warning(message: Warning | str, *args: Any, **kwargs: Any) -> None:
    warn([str(message)])


def _fail(message: object, code: int) -> NoReturn:
    say(f"error: {message}")
    sys.exit(code)


def _collect_rarely() -> None:
    """Spare a short process from searching its modules for garbage, as it starts and as it ends."""
    gc.set_threshold(200_000)
    atexit.register(gc.freeze)


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command. Exit with 1 when an instrument or a run fails, and 2 for bad input."""
    os.environ.setdefault("OPHYD_CONTROL_LAYER", "dummy")
    if arguments is None and sys.argv[1:2] == ["count"]:
        _collect_rarely()
    spell_out_what_the_console_lacks()
    with warnings.catch_warnings(), remarks_printed():
        warnings.simplefilter("default", LabDriverWarning)
        warnings.showwarning = _show_warning
        try:
            words = sys.argv[1:] if arguments is None else arguments
            _build(words[:1])(arguments, prog_name="lab-driver")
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
