"""Writing that never overwrites, and never leaves half a file."""

from __future__ import annotations

import itertools
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime
from pathlib import Path

from lab_driver.errors import InputError
from lab_driver.formats._text import PathLike

RUNS_FOLDER = "lab-driver-runs"


def unused_paths(folder: Path, *names: str) -> list[Path]:
    """Return the names in the folder, all given the same number if any is taken."""
    for suffix in itertools.chain([""], (f"-{number}" for number in itertools.count(2))):
        paths = [folder / f"{Path(name).stem}{suffix}{Path(name).suffix}" for name in names]
        if not any(path.exists() for path in paths):
            break
    return paths


def new_run_path(label: str = "run") -> Path:
    """Return an unused folder, named for the moment, under ``lab-driver-runs``."""
    return unused_paths(Path(RUNS_FOLDER), f"{datetime.now():%Y%m%d-%H%M%S}-{label}")[0]


def refuse_existing(*paths: Path | None) -> None:
    """Refuse names that are taken, before the work that would fill them."""
    for path in paths:
        if path is not None and os.path.lexists(path):
            raise _exists(path)


def refuse_file(folder: PathLike | None) -> None:
    """Refuse a file where a folder is needed, before the work that would fill it."""
    if folder is not None and Path(folder).exists() and not Path(folder).is_dir():
        raise InputError(f"{folder}: is a file, and the results need a folder")


@contextmanager
def new_file(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path to write, which becomes ``path`` once it is whole and on disk."""
    target = Path(path)
    refuse_existing(target)
    target.parent.mkdir(parents=True, exist_ok=True)
    scratch = target.with_name(f".{uuid.uuid4().hex[:12]}.part{target.suffix}")
    try:
        yield scratch
        _publish(scratch, target)
    finally:
        scratch.unlink(missing_ok=True)


@contextmanager
def new_files(folder: PathLike) -> Iterator[Path]:
    """Yield a scratch folder, whose files then move into ``folder``: all of them, or none."""
    target = Path(folder)
    if target.exists() and not target.is_dir():
        raise _exists(target)
    scratch = target / f".{uuid.uuid4().hex[:12]}.part"
    scratch.mkdir(parents=True)
    published: list[Path] = []
    try:
        yield scratch
        for file in sorted(scratch.iterdir()):
            _publish(file, target / file.name)
            published.append(target / file.name)
    except BaseException:
        for file in published:
            file.unlink()
        raise
    finally:
        shutil.rmtree(scratch, ignore_errors=True)


def write_new_text(path: PathLike, text: str) -> Path:
    """Write a new UTF-8 file, and return its path."""
    with new_file(path) as scratch:
        # A file name that is not Unicode may have found its way into the text.
        scratch.write_text(text, encoding="utf-8", errors="replace", newline="\n")
    return Path(path)


def _publish(scratch: Path, target: Path) -> None:
    with scratch.open("rb+") as stream:
        os.fsync(stream.fileno())
    try:
        try:
            os.link(scratch, target)
        except OSError:
            # FAT and some network shares have no hard links: claim the name, then fill it.
            target.touch(exist_ok=False)
            scratch.replace(target)
    except FileExistsError:
        raise _exists(target) from None


def _exists(path: Path) -> InputError:
    return InputError(f"{path}: already exists, and nothing is overwritten; choose another name")
