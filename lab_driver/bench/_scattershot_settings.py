"""The ``[scattershot]`` section of a bench file."""

from collections.abc import Sequence

from lab_driver._settings import Section, Whole


class ScattershotSettings(Section):
    """The heralds, and how long the scattershot protocol counts."""

    herald_channels: tuple[Whole, ...] = ()

    def heralds(self, detectors: Sequence[int]) -> tuple[int, ...]:
        """Return each source's herald channel. By default they follow the detectors' channels."""
        first = max(detectors) + 1
        return self.herald_channels or tuple(range(first, first + len(detectors)))
