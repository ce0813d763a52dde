"""How a protocol's points become what the engine takes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from lab_driver.characterization import Measurements, Result
from lab_driver.optics import Spectrum
from lab_driver.runs._one_dip import HOM, one_dip_measurements
from lab_driver.runs._points import Point
from lab_driver.runs._scattershot import bias_warnings, scattershot_measurements
from lab_driver.runs._two_photon import two_photon_measurements
from lab_driver.runs._wiring import Wiring


@dataclass(frozen=True)
class Sorting:
    """The part of a protocol that a replay needs: from its points to the engine's counts.

    Attributes
    ----------
    name : str
        Recorded with the run. A replay knows `PAIR_SORTING` and `HERALDED_SORTING` by it.
    measurements : callable
        Called as ``measurements(points, spectra, wiring)``.
    heralded : bool
        Whether each input has a heralded source, and the counter a channel for each herald.
    warnings : callable
        Called as ``warnings(points, result)``, for what the engine cannot know.
    """

    name: str
    measurements: Callable[[Sequence[Point], tuple[Spectrum, ...], Wiring], Measurements]
    heralded: bool = False
    warnings: Callable[[Sequence[Point], Result], Sequence[str]] = lambda points, result: ()


PAIR_SORTING = Sorting("two-photon", two_photon_measurements)
HERALDED_SORTING = Sorting("scattershot", scattershot_measurements, True, bias_warnings)
ONE_DIP_SORTING = Sorting(HOM, one_dip_measurements)
SORTINGS = {each.name: each for each in (PAIR_SORTING, HERALDED_SORTING, ONE_DIP_SORTING)}
