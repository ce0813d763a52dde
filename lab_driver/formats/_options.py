"""The options that settle what a file leaves open. Light enough for ``--help`` to import."""

from __future__ import annotations

import codecs
from dataclasses import dataclass
from typing import Literal, get_args

from lab_driver.errors import InputError

DecimalMark = Literal["point", "comma"]
DelayUnit = Literal["fs", "ps", "ns", "s"]
SpectrumUnit = Literal["nm", "um", "m", "angstrom", "cm-1", "eV", "THz", "Hz", "rad/s"]
TimeUnit = Literal["ps", "ns", "us", "ms", "s"]
TagFormat = Literal["ptu", "qutag", "s15", "s15-legacy", "swabian", "text"]
Levels = Literal["linear", "db", "amplitude"]
ComplexColumns = Literal["alternating", "halves", "none"]

PS_PER_UNIT = {"ps": 1, "ns": 10**3, "us": 10**6, "ms": 10**9, "s": 10**12}


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """What a file does not say about itself. Each field is also a command-line option.

    An option beats a header that says otherwise, with a warning.

    Attributes
    ----------
    encoding : str, optional
        For text that is not Unicode, such as ``"cp1251"``.
    decimal : {"point", "comma"}, optional
        The decimal mark, where a number such as ``1,234`` could be read both ways.
    sheet : str, optional
        The sheet of a workbook, or the variable of a MATLAB file.
    first_port : {0, 1}
        The number of the first port in count tables.
    delay_unit : {"fs", "ps", "ns", "s"}, optional
        The unit of the delays in count tables.
    spectrum_unit : str, optional
        The unit of a spectrum's axis: nm, um, m, angstrom, cm-1, eV, THz, Hz or rad/s.
    levels : {"linear", "db", "amplitude"}, optional
        What a spectrum's values are: intensities, decibels or field amplitudes.
    time_unit : {"ps", "ns", "us", "ms", "s"}, optional
        The unit of the times in a table of tags.
    tag_format : {"ptu", "qutag", "s15", "s15-legacy", "swabian", "text"}, optional
        For a file of time tags that its content does not give away.
    tick_ps : float, optional
        What one step of a file's times is worth, such as 81 or 78.125.
    time_column, channel_column : str or int, optional
        The columns of a table of tags, by name or counted from 1.
    complex_columns : {"alternating", "halves", "none"}, optional
        How a table of real numbers holds a complex matrix: each real part beside its imaginary
        part, all real parts before all imaginary ones, or not at all.
    from_line : int, optional
        Where to begin, in a file that holds several tables.

    Examples
    --------
    >>> from pathlib import Path
    >>> _ = Path("tags.csv").write_text("channel,time\\n1,0\\n2,4\\n")
    >>> [(times_ps, channels)] = read_tags("tags.csv", options=ReadOptions(time_unit="ns"))
    >>> times_ps.tolist()
    [0, 4000]
    """

    encoding: str | None = None
    decimal: DecimalMark | None = None
    sheet: str | None = None
    first_port: int = 1
    delay_unit: DelayUnit | None = None
    spectrum_unit: SpectrumUnit | None = None
    levels: Levels | None = None
    time_unit: TimeUnit | None = None
    tag_format: TagFormat | None = None
    tick_ps: float | None = None
    time_column: str | int | None = None
    channel_column: str | int | None = None
    complex_columns: ComplexColumns | None = None
    from_line: int | None = None

    def __post_init__(self) -> None:
        for name, choices in (
            ("decimal", get_args(DecimalMark)),
            ("first_port", (0, 1)),
            ("delay_unit", get_args(DelayUnit)),
            ("spectrum_unit", get_args(SpectrumUnit)),
            ("levels", get_args(Levels)),
            ("time_unit", get_args(TimeUnit)),
            ("tag_format", get_args(TagFormat)),
            ("complex_columns", get_args(ComplexColumns)),
        ):
            if (value := getattr(self, name)) is not None and value not in choices:
                raise InputError(f"{name} is {value!r}; use one of {', '.join(map(str, choices))}")
        if self.tick_ps is not None and not 1e-3 <= self.tick_ps <= 1e12:
            raise InputError(f"--tick is {self.tick_ps:g} ps, but must be from 1 fs to 1 s")
        if self.tick_ps and self.time_unit:
            raise InputError("give --tick or --time-unit, not both")
        if self.from_line is not None and self.from_line < 1:
            raise InputError(f"--from-line is {self.from_line}, but lines count from 1")
        if self.encoding is not None:
            try:
                codecs.lookup(self.encoding)
                "".encode(self.encoding)
            except (LookupError, ValueError):
                raise InputError(
                    f"--encoding {self.encoding!r} is unknown; try utf-8, cp1252 or cp1251"
                ) from None


DEFAULTS = ReadOptions()
