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

PS_PER_UNIT = {"ps": 1, "ns": 10**3, "us": 10**6, "ms": 10**9, "s": 10**12}


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """What a file does not say about itself. Each field is also a command-line option.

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
        For a delay column of count tables that names no unit.
    spectrum_unit : str, optional
        The unit of a spectrum's axis: nm, um, m, angstrom, cm-1, eV, THz, Hz or rad/s.
    levels : {"linear", "db", "amplitude"}, optional
        What a spectrum's values are: intensities, decibels or field amplitudes.
    time_unit : {"ps", "ns", "us", "ms", "s"}, optional
        For a table of time tags that names no unit.
    tag_format : {"ptu", "qutag", "s15", "s15-legacy", "swabian", "text"}, optional
        For a file of time tags that its content does not give away.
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

    def __post_init__(self) -> None:
        for name, choices in (
            ("decimal", get_args(DecimalMark)),
            ("first_port", (0, 1)),
            ("delay_unit", get_args(DelayUnit)),
            ("spectrum_unit", get_args(SpectrumUnit)),
            ("levels", get_args(Levels)),
            ("time_unit", get_args(TimeUnit)),
            ("tag_format", get_args(TagFormat)),
        ):
            if (value := getattr(self, name)) is not None and value not in choices:
                raise InputError(f"{name} is {value!r}; use one of {', '.join(map(str, choices))}")
        if self.encoding is not None:
            try:
                codecs.lookup(self.encoding)
                "".encode(self.encoding)
            except (LookupError, ValueError):
                raise InputError(
                    f"--encoding {self.encoding!r} is unknown; try utf-8, cp1252 or cp1251"
                ) from None


DEFAULTS = ReadOptions()
