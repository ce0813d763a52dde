"""Opening a run folder for a bench: a new one, or one to resume on the same optics."""

import hashlib
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from pydantic import BaseModel

from lab_driver.bench._assembly.config import BenchConfig
from lab_driver.bench._assembly.file import bench_text
from lab_driver.errors import InputError
from lab_driver.formats._internal import (
    PathLike,
    new_run_path,
    to_json,
    unused_paths,
    write_new_text,
)
from lab_driver.plans._internal import RATES
from lab_driver.runs import RunStore
from lab_driver.runs._internal import HOM, accept_damage, is_run, log_files, read_manifest

# What may change between the parts of a run, since the light does not depend on it.
_NOT_OPTICS = {
    *("version", "name", "analysis", "target_error", "time_budget_s", "exposure_s", "pace"),
    *("resource", "baud_rate", "rts_cts", "visa_library", "retries", "speed", "acceleration"),
    *("timeout_s", "move_timeout_s", "home_timeout_s", "sweep_timeout_s", "stall_s", "poll_s"),
    *("command_gap_s", "settle_s", "buffer_tags", "speedup", "limits", "limits_mm"),
    *("search_range_fs", "dwell_s", "singles_s", "repetitions", "sweeps", "align_s", "keep_tags"),
    *(
        "reconnect_s",
        "rehome",
        "backlash_mm",
        "tolerance_ma",
        "max_replugs",
        "identity",
        "identity_text",
    ),
}


def optics_of(config: BenchConfig) -> dict[str, Any]:
    """Return the settings that the counts depend on, where they differ from the defaults."""
    return dict(_flatten("", config))


def _flatten(key: str, value: Any) -> Iterator[tuple[str, Any]]:
    if isinstance(value, BaseModel):
        fields = type(value).model_fields
        for name, item in value:
            is_default = name in fields and item == fields[name].default
            if name not in _NOT_OPTICS and not is_default:
                yield from _flatten(f"{key}.{name}".lstrip("."), item)
    elif isinstance(value, Mapping):
        for name, item in value.items():
            yield from _flatten(f"{key}.{name}", item)
    elif isinstance(value, tuple | list):
        for number, item in enumerate(value, 1):
            yield from _flatten(f"{key}[{number}]", item)
    elif isinstance(value, Path):
        # A file counts by its content, so that a bench can move to another folder.
        content = value.read_bytes() if value.is_file() else b""
        yield key, f"a file with SHA-256 {hashlib.sha256(content).hexdigest()[:16]}"
    else:
        yield key, value if isinstance(value, str | int | float | None) else str(value)


def stored_job(folder: PathLike) -> dict[str, Any]:
    """Return what the run in a folder was asked to do."""
    return read_manifest(folder).get("job", {}) if is_run(folder) else {}


def open_run(
    config: BenchConfig,
    folder: PathLike | None,
    *,
    resume: bool = False,
    salvage: bool = False,
    job: Mapping[str, Any] | None = None,
    label: str = "run",
) -> RunStore:
    """Return the open store of a run folder that also holds the bench file."""
    if resume and folder is None:
        raise InputError("to resume, name the run's folder with --out")
    if salvage and not resume:
        raise InputError("only a run that is resumed can be salvaged; add --resume")
    path, optics = Path(folder or new_run_path(label)), optics_of(config)
    if is_run(path) and (resume or not log_files(path)):
        _refuse_changes(config, path, read_manifest(path).get("optics"), optics)
    store = RunStore(path, resume=resume, about={"job": to_json(job or {}), "optics": optics})
    try:
        if salvage:
            accept_damage(path)
        text = bench_text(config)
        kept = (file.read_text("utf-8", "replace") for file in path.glob("bench*.toml"))
        if text not in kept:
            write_new_text(unused_paths(path, "bench.toml")[0], text)
    except BaseException:
        store.close()
        raise
    return store


def _refuse_changes(
    config: BenchConfig, folder: Path, before: Mapping[str, Any] | None, now: Mapping[str, Any]
) -> None:
    if before is None:
        raise InputError(f"{folder}: this run was not begun from a bench file")
    changes = [
        f"{key} was {before.get(key, 'unset')} and is now {now.get(key, 'unset')}"
        for key in sorted({*before, *now})
        if before.get(key) != now.get(key)
    ]
    if changes:
        raise InputError(
            f"{config.origin}: the optics have changed since the run in {folder} began: "
            f"{'; '.join(changes[:6])}. Restore the settings, or start a new run in another folder"
        )


def job_to_resume(folder: PathLike | None, resume: bool, command: str) -> dict[str, Any]:
    """Return what a run that is to be resumed was asked to do, unless another command began it."""
    if not (resume and folder and is_run(folder)):
        return {}
    job = stored_job(folder)
    if job.get("protocol") in (HOM, RATES):
        raise InputError(f"{folder}: is a {job['protocol']} run, which cannot be resumed")
    if "target" in job:
        theirs = "program"
    elif "learn" in job:
        theirs = "learn"
    elif "protocol" not in job:
        theirs = "calibrate" if "optics" in read_manifest(folder) else command
    else:
        theirs = "three-photon" if job["protocol"] == "three-photon" else "characterize"
    if theirs != command:
        raise InputError(f"{folder}: is a {theirs} run, which the command {theirs} resumes")
    return job
