"""The ``[scattershot]`` section of a bench file."""

from collections.abc import Sequence
from typing import Annotated

from pydantic import Field

from lab_driver._settings import Channel, Positive, Seconds, Section, Whole


class ScattershotSettings(Section):
    """The heralds, and how long the scattershot protocol counts."""

    herald_channels: tuple[Channel, ...] = ()
    sweeps: Annotated[Whole, Field(ge=1, le=10_000)] = 4
    dwell_s: Seconds = 1.0
    align: bool = True
    align_s: Seconds = 1.0
    search_range_fs: Annotated[Positive, Field(le=1e7)] | None = None
    keep_tags: bool = False

    def heralds(self, detectors: Sequence[int], sources: int | None = None) -> tuple[int, ...]:
        """Return each source's herald channel. By default they follow the detectors' channels."""
        first = max(detectors) + 1
        return self.herald_channels or tuple(range(first, first + (sources or len(detectors))))
