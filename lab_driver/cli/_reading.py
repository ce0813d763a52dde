"""The options that settle an ambiguous file, for every command that reads one."""

import functools
import inspect
from collections.abc import Callable
from typing import Annotated, Any

import typer

from lab_driver.formats import ReadOptions
from lab_driver.formats._internal import (
    DEFAULTS,
    DecimalMark,
    DelayUnit,
    Levels,
    SpectrumUnit,
    TagFormat,
    TimeUnit,
)

TABLE = ("encoding", "decimal", "sheet")
SPECTRUM = (*TABLE, "spectrum_unit", "levels")
TAGS = (*TABLE, "time_unit", "tag_format")
COUNT_TABLES = (*SPECTRUM, "first_port", "delay_unit")

_OPTIONS: dict[str, tuple[Any, str]] = {
    "encoding": (str | None, "Encoding of text that is not Unicode, such as cp1251."),
    "decimal": (DecimalMark | None, "The decimal mark, where 1,234 could be read both ways."),
    "sheet": (str | None, "Sheet of a workbook, or variable of a MATLAB file."),
    "spectrum_unit": (SpectrumUnit | None, "Unit of a spectrum's axis, if the file has none."),
    "levels": (Levels | None, "What a spectrum's values are."),
    "time_unit": (TimeUnit | None, "Unit of a column of times that names none."),
    "tag_format": (TagFormat | None, "The kind of file, if it is not recognised."),
    "first_port": (int, "Number of the first port in count tables: 0 or 1."),
    "delay_unit": (DelayUnit | None, "Unit of a delay column that names none."),
}

Command = Callable[..., None]


def reads(names: tuple[str, ...]) -> Callable[[Command], Command]:
    """Replace a command's parameter ``reading: ReadOptions`` with these options."""

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def with_options(**arguments: Any) -> None:
            reading = ReadOptions(**{name: arguments.pop(name) for name in names})
            command(**arguments, reading=reading)

        signature = inspect.signature(command, eval_str=True)
        parameters = [p for name, p in signature.parameters.items() if name != "reading"]
        parameters += map(_parameter, names)
        with_options.__signature__ = signature.replace(parameters=parameters)  # type: ignore[attr-defined]
        with_options.__annotations__ = {p.name: p.annotation for p in parameters}
        return with_options

    return decorate


def _parameter(name: str) -> inspect.Parameter:
    kind, text = _OPTIONS[name]
    option = typer.Option(help=text, case_sensitive=False, rich_help_panel="If a file is ambiguous")
    return inspect.Parameter(
        name,
        inspect.Parameter.KEYWORD_ONLY,
        default=getattr(DEFAULTS, name),
        annotation=Annotated[kind, option],
    )
