"""The commands ``predict`` and ``three-photon``."""

import re
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from lab_driver.cli._common import (
    ImaginaryOption,
    JsonOption,
    MatrixArgument,
    OutOption,
    SeedOption,
    emit,
    made_unitary,
    progress,
    read_unitary,
    table,
    warn,
)
from lab_driver.cli._reading import SPECTRUM, TABLE, reads
from lab_driver.errors import InputError
from lab_driver.formats import ReadOptions

_MOST_PRINTED = 40
_ASSUMED_LINE = "780:3"


def _numbers(text: str, option: str, kind: Callable[[str], Any]) -> list[Any]:
    try:
        return [kind(part) for part in text.split(",")]
    except ValueError:
        raise InputError(f"{option} {text}: write numbers with commas between, as 1,2,3") from None


def _ports(text: str, option: str, modes: int) -> list[int]:
    ports = _numbers(text, option, int)
    if not all(1 <= port <= modes for port in ports):
        raise InputError(f"{option} {text}: the ports are 1 to {modes}")
    return [port - 1 for port in ports]


def _matrix_or_result(matrix: str, imaginary: Path | None, reading: ReadOptions) -> tuple[Any, int]:
    from lab_driver.formats._internal import result_if_any

    if not imaginary and (result := result_if_any(matrix)):
        return result, len(made_unitary(result.unitary, matrix)[0])
    unitary, _ = read_unitary(matrix, imaginary, reading)
    return unitary, len(unitary)


def _spectrum(text: str, reading: ReadOptions) -> Any:
    from lab_driver.formats import read_spectrum
    from lab_driver.optics import Spectrum

    line = re.fullmatch(r"(\d+\.?\d*):(\d*\.?\d*[1-9]\d*\.?\d*)", text)
    if line and not Path(text).exists():
        return Spectrum.gaussian(float(line[1]), float(line[2]))
    return read_spectrum(text, options=reading)


@reads(SPECTRUM)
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
    transmission: Annotated[
        float, typer.Option(min=0, max=1, help="The share of photons that are not lost.")
    ] = 1.0,
    clicks: Annotated[bool, typer.Option("--clicks", help="Detectors that cannot count.")] = False,
    plot: Annotated[
        Path | None,
        typer.Option(help="Draw the outcome, or the likeliest one, against delay: .png or .svg."),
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
    source, modes = _matrix_or_result(matrix, imaginary, reading)
    ports = _ports(inputs, "--inputs", modes)
    watched = _ports(outputs, "--outputs", modes) if outputs else list(range(modes))
    hit = _ports(outcome, "--outcome", modes) if outcome else []
    if not set(hit) <= set(watched):
        raise InputError(f"--outcome {outcome}: names a port that --outputs leaves out")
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
    payload = {"inputs": [port + 1 for port in ports], "outputs": [port + 1 for port in watched]}
    lines = _lines(rows, payload["outputs"])
    if plot:
        spread = max(ranked, key=lambda key: sum(map(bool, key)))
        _draw(multiphoton.landscape(source, ports, spread, **options), plot)
        lines.append(f"wrote {plot}")
    warn(found.warnings)
    emit(as_json, {**payload, "outcomes": rows, "warnings": found.warnings}, "\n".join(lines))


def _lines(rows: list[dict[str, Any]], outputs: list[int]) -> list[str]:
    shown = [
        [
            *row["photons"],
            f"{row['value']:.6f}" + (f" ± {row['sigma']:.2g}" if row["sigma"] else ""),
        ]
        for row in rows[:_MOST_PRINTED]
    ]
    more = [f"and {len(rows) - len(shown)} less likely: see --json"] * (len(rows) > len(shown))
    return [table([*(f"out {port}" for port in outputs), "probability"], shown), *more]


def _draw(landscape: Any, path: Path) -> None:
    from lab_driver.formats._internal import new_file
    from lab_driver.report import draw_landscape

    with new_file(path) as scratch:
        draw_landscape(landscape).savefig(scratch, dpi=110)


@reads(TABLE)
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
    resume: Annotated[bool, typer.Option("--resume", help="Go on with the run in --out.")] = False,
    imaginary: ImaginaryOption = None,
    as_json: JsonOption = False,
) -> None:
    """Scan three photons over two delays, and test the counts against a matrix."""
    from lab_driver import bench as assembly
    from lab_driver.formats._internal import comparison_to_json

    (source, modes), run = _matrix_or_result(matrix, imaginary, reading), bench
    if not bench.is_dir():
        with progress() as update:
            out = run = assembly.measure_three_photons(
                bench,
                out,
                matrix=source,
                inputs=_ports(inputs, "--inputs", modes) if inputs else None,
                points=points,
                dwell_s=dwell,
                resume=resume,
                progress=update,
            )
    comparison, picture = assembly.compare_three_photons(run, source, out, gamma=gamma, seed=seed)
    places = {k: str(p.absolute()) for k, p in {"run": run, "figure": picture}.items() if p}
    lines = [str(comparison), *(f"{name}: {place}" for name, place in places.items())]
    emit(as_json, comparison_to_json(comparison) | places, "\n".join(lines))
