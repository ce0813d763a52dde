"""The commands ``predict`` and ``three-photon``."""

import re
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

from lab_driver.cli._common import (
    ImaginaryOption,
    JsonOption,
    MatrixArgument,
    OutOption,
    ResumeOption,
    SalvageOption,
    SeedOption,
    emit,
    made_unitary,
    progress,
    table,
    warn,
)
from lab_driver.cli._reading import MATRIX, MATRIX_AND_SPECTRA, reads
from lab_driver.errors import InputError, LabDriverWarning
from lab_driver.formats import ReadOptions

_MOST_PRINTED = 40
_ASSUMED_LINE = "780:3"


def _numbers(text: str, option: str, kind: Callable[[str], Any]) -> list[Any]:
    try:
        return [kind(part) for part in text.split(",")]
    except ValueError:
        raise InputError(f"{option} {text}: write numbers with commas between, as 1,2,3") from None


def _ports(text: str, option: str, known: Sequence[int]) -> list[int]:
    from lab_driver._caveats import ports_in_words

    ports = [port - 1 for port in _numbers(text, option, int)]
    if not set(ports) <= set(known):
        raise InputError(f"{option} {text}: the ports are {ports_in_words(known)}")
    return ports


def _photon_number(text: str, option: str, example: str) -> int:
    if not re.fullmatch(r" *[0-9]{1,4} *", text):
        raise InputError(f"{option}: {text!r} is not a number of photons; write {example}")
    return int(text)


def _herald(text: str, known: Sequence[int]) -> dict[int, int]:
    wanted: dict[int, int] = {}
    for part in text.split(","):
        name, has_count, count = part.partition("=")
        (port,) = _ports(name, "--herald", known)
        photons = _photon_number(count, "--herald", "3=1,4=0") if has_count else 1
        wanted[port] = wanted.get(port, 0) + photons
    return wanted


def _postselect(texts: list[str], kept: Sequence[int]) -> dict[tuple[int, ...], int]:
    wanted: dict[tuple[int, ...], int] = {}
    for text in texts:
        ports, _, count = text.rpartition("=")
        group = tuple(_ports(ports, "--postselect", kept) if ports else kept)
        if group in wanted:
            raise InputError(f"--postselect {text}: these outputs are named twice")
        wanted[group] = _photon_number(count, "--postselect", "2, or 1,2=1")
    return wanted


def _matrix_or_result(
    matrix: str, imaginary: Path | None, reading: ReadOptions, lossy: bool = False
) -> tuple[Any, Sequence[int], Sequence[int]]:
    """Return what a MATRIX argument holds, and its inputs and outputs."""
    import numpy as np

    from lab_driver.decomposition._internal import UNITARY_TOLERANCE
    from lab_driver.formats import read_matrix
    from lab_driver.formats._internal import result_if_any

    if not imaginary and (result := result_if_any(matrix)):
        return result, result.inputs, result.outputs
    values = read_matrix(matrix, imaginary=imaginary, options=reading)
    (rows, columns), gains = values.shape, np.linalg.svd(values, compute_uv=False)
    rounded = np.abs(gains - 1).max() <= UNITARY_TOLERANCE
    if gains[-1] > 1 + UNITARY_TOLERANCE or (rows == columns and rounded and not lossy):
        values = made_unitary(values, matrix)[0] if rows == columns else values
    elif not (rounded or lossy):
        span = f"{gains[-1] ** 2:.3g} to {gains[0] ** 2:.3g}"
        warn([f"{matrix} is not unitary, and is taken as lossy: it passes {span} of the light"])
    return values, range(columns), range(rows)


def _spectrum(text: str, reading: ReadOptions) -> Any:
    from lab_driver.formats import read_spectrum
    from lab_driver.optics import Spectrum

    line = re.fullmatch(r"(\d+\.?\d*):(\d*\.?\d*[1-9]\d*\.?\d*)", text)
    if line and not Path(text).exists():
        return Spectrum.gaussian(float(line[1]), float(line[2]))
    return read_spectrum(text, options=reading)


@reads(MATRIX_AND_SPECTRA)
def predict(
    matrix: MatrixArgument,
    reading: ReadOptions,
    inputs: Annotated[str, typer.Option(metavar="PORTS", help="Each photon's port: 1,2,3.")],
    outcome: Annotated[
        str | None, typer.Option(metavar="PORTS", help="Only the chance of photons in these ports.")
    ] = None,
    spectra: Annotated[
        list[str] | None,
        typer.Option("--spectrum", help="A file, or CENTRE:FWHM in nm: once, or for each photon."),
    ] = None,
    delays_fs: Annotated[
        str | None, typer.Option(help="How late each photon arrives: 0,150,0.")
    ] = None,
    gamma: Annotated[
        float | None, typer.Option(help="Mode matching: by default a result's own, or else 1.")
    ] = None,
    gram: Annotated[
        Path | None, typer.Option(help="The photons' overlaps, in place of spectra, delays and γ.")
    ] = None,
    outputs: Annotated[
        str | None, typer.Option(metavar="PORTS", help="Watch only these outputs.")
    ] = None,
    herald: Annotated[
        str | None,
        typer.Option(metavar="PORT=N,...", help="Keep trials with these photons here: 3=1,4=0."),
    ] = None,
    postselect: Annotated[
        list[str] | None,
        typer.Option(
            metavar="N | PORTS=N",
            help="Keep trials with N photons in all other outputs, or in these. Repeatable.",
        ),
    ] = None,
    transmission: Annotated[
        float | None, typer.Option(min=0, max=1, help="The share of photons that are not lost.")
    ] = None,
    port_losses: Annotated[
        bool | None,
        typer.Option(help="Include a result's port losses: by default only for part of a device."),
    ] = None,
    lossy: Annotated[
        bool, typer.Option("--lossy", help="Take a nearly unitary MATRIX as it is, unrounded.")
    ] = False,
    clicks: Annotated[bool, typer.Option("--clicks", help="Detectors that cannot count.")] = False,
    plot: Annotated[
        Path | None,
        typer.Option(
            help="Draw the outcome, or the likeliest one, against delay: PDF, SVG or PNG."
        ),
    ] = None,
    imaginary: ImaginaryOption = None,
    as_json: JsonOption = False,
) -> None:
    """Give the probabilities of several photons, with error bars if the matrix is a result."""
    from lab_driver import multiphoton
    from lab_driver.formats import read_matrix
    from lab_driver.formats._internal import refuse_existing

    if plot and (gram or plot.suffix.lower() not in (".png", ".svg", ".pdf")):
        raise InputError(f"{plot}: a plot is .png, .svg or .pdf, and needs spectra, not --gram")
    refuse_existing(plot)
    source, known_inputs, known = _matrix_or_result(matrix, imaginary, reading, lossy)
    ports = _ports(inputs, "--inputs", known_inputs)
    heralds = _herald(herald, known) if herald else {}
    watched = _ports(outputs, "--outputs", known) if outputs else list(known)
    watched = [port for port in watched if port not in heralds]
    hit = _ports(outcome, "--outcome", known) if outcome else []
    if not set(hit) <= set(watched):
        raise InputError(
            f"--outcome {outcome}: names a herald, or a port that --outputs leaves out"
        )
    if (plot or delays_fs) and not (spectra or gram):
        warn([f"no --spectrum was given, so the photons are taken as {_ASSUMED_LINE} (nm)"])
        spectra = [_ASSUMED_LINE]
    options: dict[str, Any] = {
        "spectra": [_spectrum(each, reading) for each in spectra or ()],
        "delays_fs": _numbers(delays_fs, "--delays-fs", float) if delays_fs else None,
        "gamma": gamma,
        "outputs": watched,
        "input_transmission": transmission,
        "clicks": clicks,
        "herald": heralds,
        "postselect": _postselect(postselect or [], watched),
        "port_losses": port_losses,
    }
    found = multiphoton.predict(
        source,
        ports,
        [hit.count(port) for port in watched] if hit else None,
        gram=read_matrix(gram, options=reading) if gram else None,
        **options,
    )
    ranked = sorted(found.probabilities, key=lambda key: -round(found.probabilities[key], 12))
    rows = [
        {"photons": key, "value": found.probabilities[key], "sigma": (found.sigma or {}).get(key)}
        for key in ranked
    ]
    payload: dict[str, Any] = {
        "inputs": [port + 1 for port in ports],
        "outputs": [port + 1 for port in watched],
        "outcomes": rows,
        "success": found.success and {"value": found.success, "sigma": found.success_sigma},
        "all_arrive": found.all_arrive,
        "warnings": found.warnings,
    }
    lines = _lines(rows, payload["outputs"])
    if found.success:
        lines.append(f"chance that a trial is kept: {_chance(payload['success'])}")
    if found.all_arrive:
        lines.append("the overall loss is unknown, so trials that lose a photon are not counted")
    if plot:
        spread = max(ranked, key=lambda key: sum(map(bool, key)))
        with warnings.catch_warnings(action="ignore", category=LabDriverWarning):
            # The prediction carries the same warnings.
            _draw(multiphoton.landscape(source, ports, spread, **options), plot)
        lines.append(f"wrote {plot}")
    warn(found.warnings)
    emit(as_json, payload, "\n".join(lines))


def _chance(row: dict[str, Any]) -> str:
    return f"{row['value']:.6f}" + (f" ± {row['sigma']:.2g}" if row["sigma"] else "")


def _lines(rows: list[dict[str, Any]], outputs: list[int]) -> list[str]:
    shown = [[*row["photons"], _chance(row)] for row in rows[:_MOST_PRINTED]]
    more = [f"and {len(rows) - len(shown)} less likely: see --json"] * (len(rows) > len(shown))
    return [table([*(f"out {port}" for port in outputs), "probability"], shown), *more]


def _draw(landscape: Any, path: Path) -> None:
    from lab_driver.report import draw_landscape
    from lab_driver.report._internal import save_figure

    save_figure(draw_landscape(landscape), path)


@reads(MATRIX)
def three_photon(
    bench: Annotated[
        Path, typer.Argument(metavar="BENCH", help="The bench file, or a stored three-photon run.")
    ],
    matrix: MatrixArgument,
    reading: ReadOptions,
    inputs: Annotated[
        str | None, typer.Option(metavar="PORTS", help="The three ports: 1,2,3 by default.")
    ] = None,
    points: Annotated[int | None, typer.Option(help="Along each delay: 7 by default.")] = None,
    dwell: Annotated[
        float | None, typer.Option(metavar="SECONDS", help="At each point: 300 by default.")
    ] = None,
    gamma: Annotated[
        float | None,
        typer.Option(min=0, max=1, help="Mode matching: by default from the run's two-folds."),
    ] = None,
    seed: SeedOption = 0,
    out: OutOption = None,
    resume: ResumeOption = False,
    salvage: SalvageOption = False,
    imaginary: ImaginaryOption = None,
    as_json: JsonOption = False,
) -> None:
    """Scan three photons over two delays, and test the counts against a matrix."""
    from lab_driver import bench as assembly
    from lab_driver.formats._internal import comparison_to_json

    (source, known, _), run = _matrix_or_result(matrix, imaginary, reading), bench
    if not bench.is_dir():
        with progress() as update:
            out = run = assembly.measure_three_photons(
                bench,
                out,
                matrix=source,
                inputs=_ports(inputs, "--inputs", known) if inputs else None,
                points=points,
                dwell_s=dwell,
                resume=resume,
                salvage=salvage,
                progress=update,
            )
    comparison, picture = assembly.compare_three_photons(
        run, source, out, gamma=gamma, seed=seed, salvage=salvage
    )
    places = {k: str(p.absolute()) for k, p in {"run": run, "figure": picture}.items() if p}
    lines = [str(comparison), *(f"{name}: {place}" for name, place in places.items())]
    emit(as_json, comparison_to_json(comparison) | places, "\n".join(lines))
