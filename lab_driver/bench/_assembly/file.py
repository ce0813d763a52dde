"""Reading a bench file, with messages that name the line, the key and the cause."""

import re
import tomllib
import typing
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import tomli_w
from pydantic import BaseModel, ValidationError

from lab_driver.bench._assembly.config import BENCH_VERSION, BenchConfig, Entry
from lab_driver.bench._assembly.protocols import TWO_PHOTON
from lab_driver.devices.drivers._internal import driver_keys, suggest, validate_settings
from lab_driver.errors import InputError
from lab_driver.formats._internal import PathLike, is_unicode, read_text

BenchLike = PathLike | Mapping[str, Any] | BenchConfig
Place = Sequence[str | int]

_MOST_PROBLEMS = 8
_CAUSES = {
    "missing": "is missing",
    "tuple_type": "must be a list; a list of tables is written [[name]]",
    "model_type": "must be a table",
    "dict_type": "must be a table",
}


def load_bench(bench: BenchLike) -> BenchConfig:
    """Validate a bench file, or a mapping with the same content. No instrument is touched.

    Returns
    -------
    BenchConfig
        An attribute for each key and section, with the defaults filled in.

    Examples
    --------
    >>> load_bench(write_bench_file("bench.toml", modes=3)).modes
    3
    """
    if isinstance(bench, BenchConfig):
        return bench
    if isinstance(bench, Mapping):
        return parse_bench(bench)
    text = read_text(bench)
    try:
        content = tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{bench}: not valid TOML: it is nested too deeply") from None
    except ValueError as error:
        advice = _advice(text, str(error), is_unicode(bench))
        raise InputError(f"{bench}: not valid TOML: {error}{advice}") from None
    return parse_bench(content, origin=str(bench), text=text, folder=Path(bench).absolute().parent)


def _advice(text: str, error: str, unicode: bool) -> str:
    found = re.search(r"line (\d+)", error)
    lines = text.splitlines()
    line = lines[min(int(found[1]), len(lines)) - 1].partition("#")[0] if found and lines else ""
    if re.search("[“”„‘’]", line):
        return '; use straight quotes, "like these"'
    if not unicode and not line.isascii():
        return "; the file is not in UTF-8, so its letters are misread: save it as UTF-8"
    if "\\" in line:
        return "; write a Windows path in single quotes, or with /"
    if re.search(r"=\s*-?\d+,\d+\s*$", line):
        return "; write numbers with a decimal point"
    if re.search(r"=\s*(True|False|TRUE|FALSE)\b", line):
        return "; write true and false in small letters"
    return "; text needs quotes" if re.search(r"=\s*[A-Za-z]", line) else ""


def parse_bench(
    content: Mapping[str, Any],
    *,
    origin: str = "the bench",
    text: str | None = None,
    folder: Path | None = None,
) -> BenchConfig:
    """Validate a bench file's content. Paths in it are relative to ``folder``."""
    version = content.get("version")
    if isinstance(version, int) and version > BENCH_VERSION:
        raise InputError(
            f"{origin}: version {version}, but this release reads up to {BENCH_VERSION}; "
            "update lab_driver"
        )
    try:
        config = BenchConfig.model_validate(content, context={"folder": folder or Path.cwd()})
    except ValidationError as error:
        found = sorted(error.errors(), key=lambda problem: problem["type"] != "extra_forbidden")
        problems = [_explain(problem) for problem in found]
    else:
        config._origin, config._text, config._folder = origin, text, folder or Path.cwd()
        problems = [wrong for e in config.instruments() if (wrong := _check_driver(config, e))]
    if problems:
        lines = [f"{_locate(origin, text, place)}: {cause}" for place, cause in problems]
        raise InputError("\n".join(lines[:_MOST_PROBLEMS]))
    return config


def bench_text(config: BenchConfig) -> str:
    """Return the bench's file as it was read, or else one that means the same."""
    if config._text is not None:
        return config._text
    content = config.model_dump(mode="json", exclude_unset=True, exclude_none=True)
    return tomli_w.dumps({"version": BENCH_VERSION} | content)


def _explain(problem: Any) -> tuple[Place, str]:
    place = [part for part in problem["loc"] if part != "[key]"]
    if problem["type"] == "extra_forbidden":
        return place, f"unknown key; {suggest(place[-1], _keys_at(place[:-1]))}"
    if problem["type"] in _CAUSES:
        return place, _CAUSES[problem["type"]]
    if problem["type"] == "value_error":
        return place, problem["msg"].removeprefix("Value error, ")
    cause = problem["msg"].replace("Input should", "must").replace("Tuple should", "must")
    return place, f"{cause}; it is {problem['input']!r:.60}"


def _keys_at(place: Place) -> list[str]:
    model: Any = BenchConfig
    for part in place:
        if isinstance(part, str) and part in model.model_fields:
            model = _model_in(model.model_fields[part].annotation) or model
    return list(model.model_fields)


def _model_in(annotation: Any) -> type[BaseModel] | None:
    if typing.get_origin(annotation) is None:
        is_model = isinstance(annotation, type) and issubclass(annotation, BaseModel)
        return annotation if is_model else None
    return next(filter(None, map(_model_in, typing.get_args(annotation))), None)


def _check_driver(config: BenchConfig, entry: Entry) -> tuple[Place, str] | None:
    settings = entry.settings
    try:
        known = [] if settings.simulated else driver_keys(entry.kind, settings.driver)
        for key in settings.driver_settings:
            if key not in known:
                advice = suggest(key, [*type(settings).model_fields, *known])
                return (
                    *entry.place,
                    key,
                ), f"unknown key for the {settings.driver} driver; {advice}"
        if not settings.simulated:
            keys = config.driver_settings(entry, TWO_PHOTON)
            validate_settings(entry.kind, settings.driver, keys)
    except InputError as error:
        key, _, cause = str(error).partition(": ")
        named = key in settings.model_fields_set or key in settings.driver_settings
        return ((*entry.place, key), cause) if named else (entry.place, str(error))
    return None


def _locate(origin: str, text: str | None, place: Place) -> str:
    key = "".join(f"[{p + 1}]" if isinstance(p, int) else f".{p}" for p in place).lstrip(".")
    line = _line_of(text or "", place)
    return origin + (f", line {line}" if line else "") + (f": {key}" if key else "")


def _line_of(text: str, place: Place) -> int | None:
    """Return the line that sets a key, or else the one that opens its nearest table."""
    lines: dict[tuple[str | int, ...], int] = {}
    lengths: dict[tuple[str | int, ...], int] = {}
    table: tuple[str | int, ...] = ()
    for number, line in enumerate(text.splitlines(), 1):
        if header := re.match(r"\s*(\[\[?)\s*([\w. -]+?)\s*\]\]?\s*(#|$)", line):
            table, parts = (), [part.strip() for part in header[2].split(".")]
            for depth, part in enumerate(parts, 1):
                table += (part,)
                lines.setdefault(table, number)
                if header[1] == "[[" and depth == len(parts):
                    lengths[table] = lengths.get(table, 0) + 1
                if table in lengths:
                    table += (lengths[table] - 1,)
            lines.setdefault(table, number)
        elif key := re.match(r"""\s*["']?([\w-]+)["']?\s*[=.]""", line):
            lines.setdefault((*table, key[1]), number)
    nearest_first = (tuple(place[:length]) for length in range(len(place), 0, -1))
    return next((lines[prefix] for prefix in nearest_first if prefix in lines), None)
