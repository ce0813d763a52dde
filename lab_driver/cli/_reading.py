"""The options that settle an ambiguous file, for every command that reads one."""

import functools
import inspect
import re
from collections.abc import Callable
from decimal import Decimal
from typing import Annotated, Any

import typer

from lab_driver.errors import InputError
from lab_driver.formats import ReadOptions
from lab_driver.formats._internal import (
    DEFAULTS,
    PS_PER_UNIT,
    ComplexColumns,
    DecimalMark,
    DelayUnit,
    Levels,
    SpectrumUnit,
    TagFormat,
    TimeUnit,
)

TABLE = ("encoding", "decimal", "sheet")
SPECTRUM = (*TABLE, "spectrum_unit", "levels")
CURVES = (*SPECTRUM, "from_line")
MATRIX = (*TABLE, "complex_columns")
MATRIX_AND_SPECTRA = (*SPECTRUM, "complex_columns")
TAGS = (*TABLE, "time_unit", "tick_ps", "time_column", "channel_column", "tag_format")
COUNT_TABLES = (*SPECTRUM, "first_port", "delay_unit")

_OPTIONS: dict[str, tuple[Any, str]] = {
    "encoding": (str | None, "Encoding of text that is not Unicode, such as cp1251."),
    "decimal": (DecimalMark | None, "The decimal mark, where 1,234 could be read both ways."),
    "sheet": (str | None, "Sheet of a workbook, or variable of a MATLAB file."),
    "spectrum_unit": (SpectrumUnit | None, "Unit of a spectrum's axis."),
    "levels": (Levels | None, "What a spectrum's values are."),
    "time_unit": (TimeUnit | None, "Unit of a column of times."),
    "tick_ps": (str | None, "What one step of the times is worth, such as 81ps."),
    "time_column": (str | None, "Column of the times, by name, or counted from 1."),
    "channel_column": (str | None, "Column of the channels, by name, or counted from 1."),
    "complex_columns": (ComplexColumns | None, "How real columns hold a complex matrix."),
    "from_line": (int | None, "Where to begin, in a file that holds several tables."),
    "tag_format": (TagFormat | None, "The kind of file, if it is not recognised."),
    "first_port": (int, "Number of the first port in count tables: 0 or 1."),
    "delay_unit": (DelayUnit | None, "Unit of the delays in count tables."),
}

Command = Callable[..., None]


def picoseconds(text: str, option: str) -> Decimal:
    """Return a time that was given with its unit."""
    cleaned = re.sub("[µμ]", "u", text.strip().lower())
    found = re.fullmatch(r"([-+]?(?:\d{1,18}\.?\d*|\.\d+)(?:e[-+]?\d{1,2})?) ?([pnum]?s)", cleaned)
    if not found:
        raise InputError(f"{option} {text}: write a time with its unit, such as 500ps or 1.5ns")
    return Decimal(found[1]) * PS_PER_UNIT[found[2]]


def reads(names: tuple[str, ...]) -> Callable[[Command], Command]:
    """Replace a command's parameter ``reading: ReadOptions`` with these options."""

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def with_options(**arguments: Any) -> None:
            if "tick_ps" in names and arguments["tick_ps"] is not None:
                arguments["tick_ps"] = float(picoseconds(arguments["tick_ps"], "--tick"))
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
    flags = ["--tick"] * (name == "tick_ps")
    option = typer.Option(
        *flags, help=text, case_sensitive=False, rich_help_panel="If a file is ambiguous"
    )
    return inspect.Parameter(
        name,
        inspect.Parameter.KEYWORD_ONLY,
        default=getattr(DEFAULTS, name),
        annotation=Annotated[kind, option],
    )
