"""A recording that stands in for a tagger."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from threading import Event

import numpy as np

from lab_driver.devices.drivers._interfaces import Cancelled, Identity, TagBlock
from lab_driver.errors import InstrumentError
from lab_driver.formats import read_tags


class ReplayTagger:
    """Hands out a file of time tags. Each acquisition goes on where the last one ended."""

    def __init__(self, file: str | Path, channels: Sequence[int], *, name: str = "replay") -> None:
        self.name, self.channels, self._path = name, tuple(channels), Path(file)
        self._chunks = (chunk for chunk in read_tags(file) if len(chunk[0]))
        self._ahead = next(self._chunks, None)
        self._now_ps = 0 if self._ahead is None else int(self._ahead[0].min())

    def identify(self) -> Identity:
        """Name the file."""
        return Identity("recording", details={"file": self._path.name})

    def close(self) -> None:
        """Close the file."""
        self._chunks.close()

    def stream(self, duration_s: float, cancel: Event | None = None) -> Iterator[TagBlock]:
        """Yield the next stretch. The last one is as long as what is left."""
        if self._ahead is None:
            raise InstrumentError(f"{self.name}: the recording {self._path} has ended")
        end_ps = self._now_ps + round(duration_s * 1e12)
        while self._ahead is not None and self._now_ps < end_ps:
            if cancel is not None and cancel.is_set():
                raise Cancelled(f"{self.name}: cancelled")
            times, channels = self._ahead
            inside = times < end_ps
            if inside.all():
                reached_ps = max(int(times.max()), self._now_ps)
                self._ahead = next(self._chunks, None)
            else:
                reached_ps, self._ahead = end_ps, (times[~inside], channels[~inside])
            passed_s, self._now_ps = (reached_ps - self._now_ps) * 1e-12, reached_ps
            yield TagBlock(times[inside], np.asarray(channels[inside]), passed_s)
