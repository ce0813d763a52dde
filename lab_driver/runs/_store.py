"""A run folder: its manifest, its lock and its documents."""

import json
import platform
from collections.abc import Iterator, Mapping
from datetime import datetime
from importlib import metadata
from pathlib import Path
from typing import Any, Self

import filelock

from lab_driver import __version__
from lab_driver.errors import InputError, RunError
from lab_driver.formats._internal import PathLike, check_version, read_json, write_new_text
from lab_driver.runs._log import Document, LogWriter, read_log

RUN_FORMAT = "lab_driver.run"
RUN_VERSION = 1
MANIFEST = "run.json"

_LOCK = ".lock"
_PACKAGES = ("bluesky", "event-model", "ophyd", "numpy", "scipy", "numba", "pymeasure", "pyvisa")


class RunStore:
    """A RunEngine callback that puts every document on the disk before it returns.

    Subscribe it before any other callback, and close it or use it in a ``with`` block. While it
    is open, no other store can open the folder.

    Parameters
    ----------
    folder : path
    resume : bool
        Add to the run in the folder. Without it, a folder that holds a run is refused.
    about : mapping, optional
        Kept in the manifest of a new run.

    Attributes
    ----------
    folder : Path
    part : int
        1 for a new run, and one more each time that it is resumed.
    """

    def __init__(
        self, folder: PathLike, *, resume: bool = False, about: Mapping[str, Any] | None = None
    ) -> None:
        self.folder = Path(folder)
        if resume and not self.folder.is_dir():
            raise InputError(f"{self.folder}: there is no such run to resume")
        if self.folder.exists() and not self.folder.is_dir():
            raise InputError(f"{self.folder}: is a file, and a run needs a folder")
        self.folder.mkdir(parents=True, exist_ok=True)
        self._writer: LogWriter | None = None
        self._lock = filelock.FileLock(self.folder / _LOCK, timeout=0, thread_local=False)
        try:
            self._lock.acquire()
        except filelock.Timeout:
            raise RunError(f"{self.folder}: another process is writing this run") from None
        try:
            self.part = len(log_files(self.folder)) + 1
            self._prepare(resume, about or {})
        except BaseException:
            self.close()
            raise

    def _prepare(self, resume: bool, about: Mapping[str, Any]) -> None:
        if self.part > 1 and not resume:
            raise InputError(
                f"{self.folder}: already holds a run, and nothing is overwritten; "
                "resume it, or choose another folder"
            )
        if is_run(self.folder):
            read_manifest(self.folder)
            return
        versions = {"lab_driver": __version__, "python": platform.python_version()}
        manifest = {
            "format": RUN_FORMAT,
            "version": RUN_VERSION,
            "created": datetime.now().astimezone().isoformat(timespec="seconds"),
            "versions": versions | {name: metadata.version(name) for name in _PACKAGES},
            **about,
        }
        write_new_text(self.folder / MANIFEST, json.dumps(manifest, indent=1) + "\n")

    def __call__(self, name: str, doc: Document) -> None:
        """Store a document."""
        if not self._lock.is_locked:
            raise RunError(f"{self.folder}: the store is closed")
        if self._writer is None:
            self._writer = LogWriter(self.folder / _log_name(self.part))
        self._writer.append(name, doc)

    def close(self) -> None:
        """Close the file and let go of the folder."""
        if self._writer:
            self._writer.close()
        self._lock.release()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()


def _log_name(part: int) -> str:
    return f"documents-{part:03d}.jsonl"


def log_files(folder: Path) -> list[Path]:
    """Return the files of documents, oldest first, unless one is missing."""
    found = [f for f in folder.glob("documents-*.jsonl") if f.stem.partition("-")[2].isdigit()]
    files = [folder / _log_name(part) for part in range(1, len(found) + 1)]
    for file in files:
        if not file.is_file():
            raise InputError(f"{file}: is missing from the run")
    return files


def is_run(path: PathLike) -> bool:
    """Return whether the path is a run folder."""
    return (Path(path) / MANIFEST).is_file() or (Path(path) / _log_name(1)).is_file()


def read_manifest(folder: PathLike) -> dict[str, Any]:
    """Return what ``run.json`` holds."""
    path = Path(folder) / MANIFEST
    if not path.is_file():
        raise InputError(f"{folder}: not a whole run folder, since it has no {MANIFEST}")
    manifest = read_json(path)
    check_version(path, manifest, RUN_FORMAT, RUN_VERSION)
    return manifest


def read_documents(folder: PathLike) -> Iterator[tuple[str, Document]]:
    """Yield the ``(name, document)`` pairs of a run folder, in the order they were stored.

    Give them to any Bluesky callback to replay the run.
    """
    read_manifest(folder)
    for file in log_files(Path(folder)):
        yield from read_log(file)
