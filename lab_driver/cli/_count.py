"""The command ``count``."""

import itertools
import re
from collections import Counter
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from lab_driver.cli._common import (
    JsonOption,
    SchedulerOption,
    WorkersOption,
    emit,
    progress,
    table,
    warn,
)
from lab_driver.cli._reading import TAGS, picoseconds, reads
from lab_driver.errors import InputError
from lab_driver.formats import ReadOptions

if TYPE_CHECKING:
    from lab_driver.offline import FileCounts
    from lab_driver.timetags import Tally

_MOST_ROWS = 40


def _picoseconds(text: str, option: str) -> int:
    if (value := picoseconds(text, option)) != int(value):
        raise InputError(f"{option} {text}: must be a whole number of ps")
    return int(value)


def _delay(text: str) -> tuple[int, int]:
    if not (found := re.fullmatch(r"(-?\d{1,5})[=:](.*)", text)):
        raise InputError(f"--delay {text}: write a channel and its delay, such as 2=-350ps")
    return int(found[1]), _picoseconds(found[2], "--delay")


@reads(TAGS)
def count(
    files: Annotated[list[Path], typer.Argument(metavar="FILE...", help="Files of time tags.")],
    reading: ReadOptions,
    window: Annotated[str, typer.Option(help="Such as 1ns, or auto.")] = "1ns",
    delays: Annotated[
        list[str] | None,
        typer.Option("--delay", help="Added to a channel's tags: 2=-350ps. Repeatable."),
    ] = None,
    align: Annotated[bool, typer.Option("--align", help="Find the cable delays first.")] = False,
    accidentals: Annotated[
        str | None, typer.Option(metavar="SHIFT", help="Also count pairs this far off: 100ns.")
    ] = None,
    max_disorder: Annotated[str, typer.Option(help="How far out of order a tag may be.")] = "1ms",
    merge: Annotated[
        bool, typer.Option("--merge", help="The files share a clock: count them as one stream.")
    ] = False,
    channel_offset: Annotated[
        int, typer.Option(help="With --merge, added to the channels of each further file.")
    ] = 0,
    workers: WorkersOption = None,
    scheduler: SchedulerOption = None,
    as_json: JsonOption = False,
) -> None:
    """Count the singles, pairs and patterns in files of time tags."""
    from lab_driver.offline import count_files

    with progress() if len(files) > 1 else nullcontext() as update:
        found = count_files(
            files,
            None if window == "auto" else _picoseconds(window, "--window"),
            delays_ps=dict(map(_delay, delays or ())),
            align=align,
            shift_ps=_picoseconds(accidentals, "--accidentals") if accidentals else None,
            max_disorder_ps=_picoseconds(max_disorder, "--max-disorder"),
            reading=reading,
            workers=workers,
            scheduler=scheduler,
            progress=update,
            merge=merge,
            channel_offset=channel_offset,
        )
    each = [_as_json(counts) for counts in found]
    kinds = [kind for kind in ("singles", "pairs", "accidentals", "patterns") if kind in each[0]]
    payload = each[0]
    if len(each) > 1:
        payload = {kind: Counter() for kind in kinds}
        for own, kind in itertools.product(each, kinds):
            payload[kind].update(own[kind])
        payload |= {"files": each, "warnings": [text for own in each for text in own["warnings"]]}
    duration_s = sum(counts.duration_s for counts in found)
    payload |= {"duration_s": duration_s, "rates_hz": _rates(payload["singles"], duration_s)}
    warn(payload["warnings"])
    texts = [_listing(kind, payload[kind], duration_s) for kind in kinds]
    texts.append(
        "\n".join(
            f"{c.path}: {c.duration_s:.6g} s from the first tag to the last; "
            f"window {c.window_ps} ps, delays {c.delays_ps or 'none'}"
            for c in found
        )
    )
    emit(as_json, payload, "\n\n".join(texts))


def _rates(counts: dict[str, int], duration_s: float) -> dict[str, float | None]:
    return {key: value / duration_s if duration_s else None for key, value in counts.items()}


def _listing(kind: str, counts: dict[str, int], duration_s: float) -> str:
    largest = sorted(counts.items(), key=lambda row: -row[1])[:_MOST_ROWS]
    rows = [(key, n, f"{n / duration_s:.6g}" if duration_s else "") for key, n in largest]
    more = len(counts) - len(rows)
    return table([kind, "counts", "per second"], rows) + f"\nand {more} more: see --json" * (
        more > 0
    )


def _pairs(tally: "Tally") -> dict[str, int]:
    numbered = itertools.combinations(enumerate(tally.channels), 2)
    return {f"{a},{b}": int(tally.pairs[i, j]) for (i, a), (j, b) in numbered}


def _as_json(counts: "FileCounts") -> dict[str, Any]:
    tally = counts.tally
    plain = ("path", "window_ps", "delays_ps", "first_ps", "last_ps", "duration_s", "warnings")
    singles = dict(zip(map(str, tally.channels), tally.singles.tolist(), strict=True))
    return {
        "singles": singles,
        "rates_hz": _rates(singles, counts.duration_s),
        "read": counts.readings,
        "pairs": _pairs(tally),
        "patterns": {",".join(map(str, key)): value for key, value in tally.patterns.items()},
        **({"accidentals": _pairs(counts.shifted)} if counts.shifted else {}),
        **{name: getattr(counts, name) for name in plain},
    }
