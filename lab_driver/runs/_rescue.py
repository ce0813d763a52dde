"""Saving a run again after its folder was removed or renamed."""

import itertools
import os
import shutil
import sys
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

from lab_driver.errors import RunError

_PATTERNS = ("run.json", "bench*.toml", "documents-*", "spare-*", "result*.json")
_TAGS = "tags/*.tags"

if sys.platform == "win32":
    # Its C library has 8192 handles.
    _MOST_HANDLES = 7000

    def _open_aside(path: Path) -> BinaryIO:
        return path.open("rb", buffering=0)

else:
    import fcntl
    import resource

    _MOST_HANDLES, _SELECTABLE = 60_000, 1024

    def _open_aside(path: Path) -> BinaryIO:
        """Open one of many files, and leave the low handles to the ports, which need them."""
        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        if 0 <= soft < (wanted := _MOST_HANDLES + 2 * _SELECTABLE):
            with suppress(OSError, ValueError):
                highest = wanted if hard < 0 else min(wanted, hard)
                resource.setrlimit(resource.RLIMIT_NOFILE, (highest, hard))
        with path.open("rb") as file:
            handle = fcntl.fcntl(file, fcntl.F_DUPFD_CLOEXEC, _SELECTABLE)
        return os.fdopen(handle, "rb", buffering=0)


class Keepsakes:
    """Open handles on a run's files, through which they outlive their names.

    Windows does not let an open file's folder be removed or renamed at all.

    Attributes
    ----------
    unheld : set of Path
        Files of raw tags for which the system had no handle left.
    """

    def __init__(self, folder: Path) -> None:
        self._folder = folder.absolute()
        self._handles: dict[Path, BinaryIO] = {}
        self.unheld: set[Path] = set()

    def gather(self) -> None:
        """Hold on to the files that are there now, and to those of the runs inside."""
        folders = [self._folder, *(path.parent for path in self._folder.glob("*/run.json"))]
        for folder, pattern in itertools.product(folders, _PATTERNS):
            for path in folder.glob(pattern):
                if (name := path.relative_to(self._folder)) not in self._handles:
                    self._handles[name] = path.open("rb")
        for path in self._folder.glob(_TAGS):
            self.hold(path)

    def hold(self, path: Path) -> None:
        """Hold on to one file of raw tags, which may still be growing."""
        if (name := path.absolute().relative_to(self._folder)) in self._handles:
            return
        if len(self._handles) < _MOST_HANDLES:
            with suppress(OSError):
                self._handles[name] = _open_aside(path)
                return
        self.unheld.add(name)

    def save_again(self) -> Path:
        """Copy them to a new folder, as near to the old one as can be written, and return it."""
        gone = self._folder
        while not gone.parent.is_dir():
            gone = gone.parent
        for place in (gone.parent, Path(), Path(tempfile.gettempdir())):
            try:
                return self._copy_into(place.absolute(), gone)
            except OSError as error:
                cause = error
        raise RunError(f"{self._folder}: is gone, and could not be saved again: {cause}")

    def _copy_into(self, place: Path, gone: Path) -> Path:
        for number in itertools.count(1):
            top = place / (f"{gone.name}-rescued" + f"-{number}" * (number > 1))
            if not ((folder := top / self._folder.relative_to(gone)) / "run.json").exists():
                break
        for name, handle in self._handles.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            # A run inside this one has saved itself first.
            if not (folder / name).exists():
                handle.seek(0)
                with (folder / name).open("xb") as copy:
                    shutil.copyfileobj(handle, copy)
        return folder

    def close(self) -> None:
        """Let go."""
        while self._handles:
            self._handles.popitem()[1].close()
