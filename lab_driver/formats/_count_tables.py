"""Reading a folder of count tables."""

from __future__ import annotations

import difflib
import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from lab_driver.characterization import Measurements
from lab_driver.characterization._internal import MAX_MODES
from lab_driver.errors import InputError
from lab_driver.formats._count_rows import (
    PAIR_PORTS,
    read_ports,
    read_scans,
    read_singles,
    read_visibilities,
)
from lab_driver.formats._options import DEFAULTS, ReadOptions
from lab_driver.formats._spectrum import as_spectrum, axis_column, read_axis, read_levels
from lab_driver.formats._table import Table
from lab_driver.formats._text import MEGABYTE, PathLike, tell, warn
from lab_driver.optics import Spectrum

MAX_TABLE_BYTES = 500 * MEGABYTE
_SUFFIXES = (".csv", ".tsv", ".txt", ".xlsx")
_COUNTS = ("singles", "coincidences", "visibilities")
_REFERENCE = ("calibration_singles", "calibration_coincidences")


def read_count_tables(folder: PathLike, *, options: ReadOptions = DEFAULTS) -> Measurements:
    """Read whichever of the count tables a folder holds.

    They are ``singles``, ``coincidences``, ``visibilities``, ``spectra``, ``calibration_singles``
    and ``calibration_coincidences``. Any subset of ports may appear, and ``modes`` is the highest.

    Parameters
    ----------
    folder : path
        It holds the tables as CSV or xlsx files, in which ports count from 1.
    options : ReadOptions
        Settles what the file leaves open, such as a unit or the decimal mark.

    Returns
    -------
    Measurements
        With ports counted from 0, delays in fs and wavelengths in nm.

    Examples
    --------
    >>> from pathlib import Path
    >>> rows = ["input,output,counts", "1,1,700", "1,2,300", "2,1,310", "2,2,690"]
    >>> _ = Path("singles.csv").write_text("\\n".join(rows))
    >>> read_count_tables(".").singles[1].counts.tolist()
    [[310.0, 690.0]]
    """
    files = _files(Path(folder))
    tables = {name: Table(file, options, max_bytes=MAX_TABLE_BYTES) for name, file in files.items()}
    main = _measurements(*map(tables.get, _COUNTS), modes=None)
    if "spectra" in tables:
        main = _with_spectra(main, tables["spectra"])
    if "calibration_coincidences" in tables:
        singles, pairs = (tables.get(name) for name in _REFERENCE)
        reference = _measurements(singles, pairs, None, modes=2)
        main = replace(main, calibration=replace(reference, spectra=main.spectra[:2]))
    for table in tables.values():
        tell(table.path, table.reading())
    return main


def holds_count_tables(folder: PathLike) -> bool:
    """Return whether a folder has any table of counts."""
    return any(_table_name(file) in _COUNTS for file in Path(folder).glob("*"))


def _table_name(file: Path) -> str | None:
    return file.stem.casefold().removesuffix(".csv") if file.suffix.lower() in _SUFFIXES else None


def _files(folder: Path) -> dict[str, Path]:
    if not folder.is_dir():
        raise InputError(f"{folder}: not a folder; name the one that holds singles.csv")
    names = (*_COUNTS, "spectra", *_REFERENCE)
    found: dict[str, Path] = {}
    for file in sorted(folder.iterdir()):
        if (name := _table_name(file)) is None:
            continue
        if name in found:
            raise InputError(f"{folder}: holds both {found[name].name} and {file.name}; keep one")
        found[name] = file
    # Any table may be absent, so one with a misspelt name would otherwise be dropped in silence.
    for name in sorted(found.keys() - set(names)):
        meant = difflib.get_close_matches(name, names, 1, 0.7)
        if meant and meant[0] not in found:
            warn(f"{found[name]} is not read; if it should be, name it {meant[0]}.csv")
    if not found.keys() & set(_COUNTS):
        raise InputError(f"{folder}: holds no singles.csv, coincidences.csv or visibilities.csv")
    if "calibration_singles" in found and "calibration_coincidences" not in found:
        raise InputError(f"{folder}: calibration_coincidences.csv is missing")
    return {name: found[name] for name in names if name in found}


def _measurements(
    singles: Table | None, pairs: Table | None, dips: Table | None, *, modes: int | None
) -> Measurements:
    lit, paired, dipped = (
        [read_ports(table, name, modes or MAX_MODES) for name in names] if table else []
        for table, names in (
            (singles, ("input", "output")),
            (pairs, PAIR_PORTS),
            (dips, PAIR_PORTS),
        )
    )
    if singles and pairs and not modes:
        # A port that was really measured has more than one count.
        counted = max(int(column.max()) for column in lit) + 1
        rows = np.bincount(np.concatenate(paired + dipped))
        for name, column in zip(PAIR_PORTS, paired, strict=True):
            cause = f"but {Path(singles.path).name} has only {counted} ports"
            pairs.refuse((column >= counted) & (rows[column] == 1), pairs.require(name), cause)
    modes = modes or max(int(column.max()) for column in lit + paired + dipped) + 1
    return Measurements(
        modes,
        singles=read_singles(singles, lit, modes) if singles else (),
        scans=read_scans(pairs, paired, modes) if pairs else (),
        spectra=(),
        visibilities=read_visibilities(dips, dipped) if dips else None,
    )


def _with_spectra(measurements: Measurements, table: Table) -> Measurements:
    spectra, ports = _read_spectra(table)
    if ports is None:
        return replace(measurements, spectra=spectra)
    scans = []
    for scan in measurements.scans:
        for port in scan.inputs:
            if port not in ports:
                raise InputError(f"{table.path}: no column input_{port + 1}")
        a, b = map(ports.index, scan.inputs)
        scans.append(replace(scan, sources=(a, b)))
    return replace(measurements, scans=tuple(scans), spectra=spectra)


def _read_spectra(table: Table) -> tuple[tuple[Spectrum, ...], list[int] | None]:
    """Return the spectra, and the input of each, or None if they are those of a movable pair."""
    wavelength_nm, density = read_axis(table, axis_column(table))
    keys = [re.sub(r"_(dbm?|counts|a_?u)$", "", key).replace("_", "") for key in table.keys]
    names = ["sourcea", "sourceb"]
    ports = None
    if not set(names) <= set(keys):
        first = 0 if "input0" in keys and table.options.first_port == 0 else 1
        numbers = sorted({int(key[5:]) for key in keys if re.fullmatch(r"input\d{1,3}", key)})
        ports = [number - first for number in numbers]
        names = [f"input{number}" for number in numbers] if len(numbers) > 1 else names
        if "input0" in keys and first:
            raise InputError(f"{table.path}: ports count from 1; or else give --first-port 0")
    spectra = []
    for name in names:
        if keys.count(name) != 1:
            raise InputError(
                f"{table.path}: needs the columns source_a and source_b, or input_1, input_2, ... "
                f"each once; {table.describe_columns()}"
            )
        levels = density * read_levels(table, keys.index(name), gaps=True)
        known = np.isfinite(levels)
        if not (levels[known] > 0).any():
            raise InputError(f"{table.path}: {table.label(keys.index(name))} holds no light")
        spectra.append(as_spectrum(table, wavelength_nm[known], levels[known]))
    return tuple(spectra), ports
