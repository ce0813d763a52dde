"""How much a protocol counts, and how often it changes the route."""

import math
from dataclasses import dataclass, replace

from lab_driver.errors import InputError
from lab_driver.plans._schedule import scan_states, singles_states
from lab_driver.plans._two_photon_stubs import SEARCH_POINTS, SEARCH_SHARE
from lab_driver.runs import Wiring

SWEEP_POINTS_A_WIDTH = 4
SWEEP_WINGS_FWHM = 1.25
# With zeros of delay that lie three dip widths apart.
_USUAL_SWEEP_POINTS = round((3 + 2 * SWEEP_WINGS_FWHM) * SWEEP_POINTS_A_WIDTH) + 1
# Three of them then lie within a dip width of its centre, which places the dip.
_FEWEST_POINTS = 11
# Taggers count in whole milliseconds.
SHORTEST_COUNT_S = 0.002


def budget_too_short(budget_s: float, least_s: float) -> InputError:
    """Return the refusal of a time budget."""
    return InputError(
        f"a time budget of {budget_s:g} s is too short to count every point; "
        f"the least is {math.ceil(10 * least_s) / 10:g} s"
    )


@dataclass(frozen=True)
class Effort:
    """What a protocol expects to need, if every dip is found at the first try.

    Attributes
    ----------
    points : int
    counting_s : float
    routes : int
        How often the sources are sent somewhere else.
    placements : int
        How often the detectors are moved.
    turns : int
        How often the waveplates are turned.
    """

    points: int
    counting_s: float
    routes: int
    placements: int = 0
    turns: int = 0


@dataclass(frozen=True)
class Pass:
    """How long the two-photon protocol's pass over all inputs counts."""

    calibrate: bool
    repetitions: int
    singles_s: float
    dwell_s: float
    points: int
    search_range_fs: float | None

    def singles(self, wiring: Wiring) -> tuple[int, float]:
        """Return how many counts each setting of an input gets, and the time of each.

        With polarization, a path's settings share the time that its two modes would have had.
        """
        if wiring.internal == 1:
            return self.repetitions, self.singles_s
        settings = len(singles_states(wiring, wiring.inputs[:1]))
        return 1, wiring.internal * self.repetitions * self.singles_s / settings

    def delays(self, settings: int) -> int:
        """Return the points of each scan, if this many settings share those of a pair of inputs."""
        if settings == 1:
            return self.points
        return max(_FEWEST_POINTS, math.ceil(self.points / settings)) | 1

    def scans(self, wiring: Wiring, pairs: int) -> tuple[int, float]:
        """Return the points and the time for pairs of inputs, with the searches for their dips."""
        settings = len(scan_states(wiring, wiring.inputs[:2]))
        points = pairs * len(wiring.placements) * settings * self.delays(settings)
        searched = pairs * SEARCH_POINTS
        return points + searched, (points + SEARCH_SHARE * searched) * self.dwell_s

    def effort(self, wiring: Wiring) -> Effort:
        """Return the usual effort of the whole pass."""
        inputs, placements = len(wiring.inputs), len(wiring.placements)
        pairs = 2 * inputs - 3 if wiring.internal == 1 else inputs - 1
        repetitions, singles_s = self.singles(wiring)
        singles = placements * inputs * len(singles_states(wiring, wiring.inputs[:1])) * repetitions
        # The dark counts, and the reference splitter.
        others = (1 + 2 * self.calibrate) * self.repetitions
        scans = self.scans(wiring, pairs), self.scans(Wiring.whole(2), self.calibrate)
        return Effort(
            singles + others + sum(points for points, _ in scans),
            singles * singles_s + others * self.singles_s + sum(time_s for _, time_s in scans),
            placements * (inputs + pairs) + 3 * self.calibrate + 4,
            (placements - 1) * min(inputs, 3) + (placements > 1),
            (singles + pairs * len(scan_states(wiring, wiring.inputs[:2]))) * (wiring.internal > 1),
        )

    def replugs(self, wiring: Wiring, measures_spectra: bool, by_power: bool) -> int:
        """Return how often an operator is asked to change the route."""
        # One visit serves the counter's dark counts and the spectrometer's.
        return self.effort(wiring).routes - 1 - 2 * (not measures_spectra) + by_power

    def shortened(
        self, wiring: Wiring, target_error: float | None, budget_s: float | None
    ) -> "Pass":
        """Return a pass that leaves time for later rounds, and keeps within the budget."""
        first = self
        if target_error:
            first = replace(self, repetitions=min(self.repetitions, 3), points=min(self.points, 11))
        allowed_s = (0.5 if target_error else 0.8) * budget_s if budget_s else math.inf
        scale = min(1.0, allowed_s / first.effort(wiring).counting_s)
        shortest_s = min(first.singles(wiring)[1], SEARCH_SHARE * first.dwell_s)
        if budget_s and scale < (least := min(SHORTEST_COUNT_S / shortest_s, 1.0)):
            raise budget_too_short(budget_s, budget_s * least / scale)
        return replace(first, singles_s=first.singles_s * scale, dwell_s=first.dwell_s * scale)


def sweep_points(wiring: Wiring, sweeps: int, length: int = _USUAL_SWEEP_POINTS) -> int:
    """Return the points that sweeps of this length take, in all placements and plate settings."""
    settings = len(scan_states(wiring, wiring.inputs))
    singles = len(singles_states(wiring, wiring.inputs)) if wiring.internal > 1 else 0
    return len(wiring.placements) * (settings * math.ceil(sweeps / settings) * length + singles)


def scattershot_effort(
    wiring: Wiring, sweeps: int, dwell_s: float, budget_s: float | None
) -> Effort:
    """Return the usual effort of the scattershot protocol."""
    points, placements = SEARCH_POINTS + sweep_points(wiring, sweeps), len(wiring.placements)
    counting_s = min(points * dwell_s, budget_s or math.inf)
    turns = sweep_points(wiring, 1, length=1) * (wiring.internal > 1)
    return Effort(points, counting_s, len(wiring.inputs) + 2, placements * (placements > 1), turns)
