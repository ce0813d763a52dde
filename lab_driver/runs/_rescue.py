"""Saving a run again after its folder was removed or renamed."""

import itertools
import shutil
import tempfile
from pathlib import Path
from typing import BinaryIO

from lab_driver.errors import RunError

_PATTERNS = ("run.json", "bench*.toml", "documents-*", "spare-*", "result*.json")


class Keepsakes:
    """Open handles on a run's files, through which they outlive their names.

    Windows does not let an open file's folder be removed or renamed at all.
    """

    def __init__(self, folder: Path) -> None:
        self._folder = folder.absolute()
        self._handles: dict[Path, BinaryIO] = {}

    def gather(self) -> None:
        """Hold on to the files that are there now, and to those of the runs inside."""
        folders = [self._folder, *(path.parent for path in self._folder.glob("*/run.json"))]
        for folder, pattern in itertools.product(folders, _PATTERNS):
            for path in folder.glob(pattern):
                if (name := path.relative_to(self._folder)) not in self._handles:
                    self._handles[name] = path.open("rb")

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
