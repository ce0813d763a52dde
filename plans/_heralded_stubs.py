"""The steps that plans with heralded sources share: aligning, and finding the zeros of delay."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import bluesky.plan_stubs as bps
import numpy as np
from bluesky.utils import MsgGenerator
from numpy.typing import NDArray

from lab_driver._route import Route
from lab_driver.errors import InputError, RunError
from lab_driver.optics import Envelope, Spectrum
from lab_driver.plans._schedule import scan_states
from lab_driver.plans._session import Session
from lab_driver.plans._spectra_stubs import take_spectra
from lab_driver.plans._two_photon_stubs import SEARCH_FWHM, envelope_of, stage_limits
from lab_driver.runs import Setting, Wiring
from lab_driver.runs._internal import SEARCH, HeraldedCounts, States, scanned_pairs

_FOUND_SIGMAS = 5.0
_GOLDEN = (math.sqrt(5) - 1) / 2
# Each round of the search: its reach, and its counting time, relative to the first round's.
_ROUNDS = ((1, 1), (1, 2), (3, 2), (1, 8), (3, 8))


def dither(number: int) -> float:
    """Return a share of a step, such that repeated sweeps fill each other's gaps."""
    return (0.5 + number * _GOLDEN) % 1 - 0.5


def heralded_wiring(session: Session) -> MsgGenerator[Wiring]:
    """Return the session's wiring. By default half of the tagger's channels are heralds."""
    channels, name = (yield from session.channel_count()), session.counter.name
    wiring = session.wiring or Wiring.whole(max(channels // 2, 2))
    if channels != wiring.detectors + len(wiring.inputs) or not hasattr(
        session.counter, "patterns"
    ):
        raise InputError(
            f"{name} must give patterns, on a channel for each output and then one for each herald"
        )
    session.wiring = wiring
    return wiring


@dataclass
class Heralded:
    """Sources on the route's inputs, of which the first two pass a delay stage."""

    session: Session
    route: Route
    wiring: Wiring
    spectra: list[Spectrum] = field(default_factory=list)

    def setting(self, states: States, placement: Sequence[int] | None = None) -> Setting:
        """Return the setting with these plate angles, by default in the first placement."""
        placed = self.wiring.placing(placement or self.wiring.placements[0])
        return Setting.of(self.route, {**states, **placed})

    def scan_settings(self, placement: Sequence[int] | None = None) -> list[Setting]:
        """Return the settings in which to scan the delays."""
        return [self.setting(s, placement) for s in scan_states(self.wiring, self.wiring.inputs)]

    @property
    def fwhm_fs(self) -> float:
        """The width of a dip."""
        return envelope_of(self.spectra).fwhm_fs

    def prepare(self, align_s: float | None) -> MsgGenerator[None]:
        """Take the spectra, and align the channels."""
        session, tagger = self.session, self.session.counter
        self.spectra = yield from take_spectra(session, len(self.route))
        if not hasattr(tagger, "aligning"):
            return
        if align_s:
            # Diagonal light, if there are plates, is the likeliest to reach every detector.
            setting = self.scan_settings()[:3][-1]
            yield from session.arrange(setting)
            yield from session.set({tagger.aligning: True, tagger.preset_s: float(align_s)})
            yield from session.read([tagger], "alignment", "align", "align", setting)
        yield from session.set({tagger.aligning: False})
        used = (yield from bps.rd(tagger.channels))[: self.wiring.detectors + len(self.route)]
        lone = str((yield from bps.rd(tagger.unaligned))).split(", ") if align_s else []
        if lone := [channel for channel in lone if channel in map(str, used)]:
            yield from session.note(
                f"{tagger.name}: no peak shows the cable delay of channel {', '.join(lone)}"
            )
        window_ps = yield from bps.rd(tagger.window_ps)
        if 2 * window_ps < (wanted_ps := (yield from bps.rd(tagger.suggested_window_ps))):
            yield from session.note(
                f"{tagger.name}: a window of {window_ps} ps loses many pairs; try {wanted_ps} ps"
            )

    def sweep(
        self, step: str, name: str, setting: Setting, delays_fs: NDArray[np.float64], dwell_s: float
    ) -> MsgGenerator[None]:
        """Count at each row's two delays, or as near as the stages reach."""
        low, high = np.transpose([stage_limits(stage) for stage in self.session.stages])
        reachable = delays_fs.clip(low, high)
        if step != SEARCH and (reachable != delays_fs).any():
            yield from self.session.note("the limits of the stages cut the sweeps short")
        for index, delays in enumerate(reachable):
            if index == 0 or (delays != reachable[index - 1]).any():
                yield from self.session.count(step, f"{name}.{index}", setting, dwell_s, delays)

    def find_arrivals(
        self, dwell_s: float, range_fs: float | None, until_s: float = math.inf
    ) -> MsgGenerator[NDArray[np.float64]]:
        """Return when each source's photon arrives with both stages at 0; NaN if no dip tells."""
        session, step_fs = self.session, self.fwhm_fs / (2 if len(self.route) > 2 else 4)
        reach_fs = range_fs or SEARCH_FWHM * self.fwhm_fs
        for number, (reach, effort) in enumerate(_ROUNDS):
            side = math.ceil(reach * reach_fs / step_fs)
            offsets = (np.arange(-side, side + 1) + dither(number)) * step_fs * (-1) ** number
            if number:
                if session.counted_s + len(offsets) * effort * dwell_s > until_s:
                    break
                session.expected_s += len(offsets) * effort * dwell_s
            settings, delays_fs = self.scan_settings(), np.outer(offsets, [1, -1])
            setting = settings[number % len(settings)]
            yield from self.sweep(SEARCH, str(number), setting, delays_fs, effort * dwell_s)
            arrivals = arrivals_fs(HeraldedCounts(session.passed), self.spectra)
            if np.isfinite(arrivals).all():
                return arrivals
        lost = ", ".join(self.route[source] for source in np.flatnonzero(np.isnan(arrivals)))
        yield from session.note(
            f"no dip was found for input {lost}: its zero of delay is out of reach (raise "
            "search_range_fs), the counts are too few (raise dwell_s), or its light meets no other"
        )
        return arrivals


def arrivals_fs(heralded: HeraldedCounts, spectra: Sequence[Spectrum]) -> NDArray[np.float64]:
    """Join the clearest dips into a tree, which gives each photon's arrival after the first's."""
    from lab_driver.characterization._internal import locate_dip

    dips, four_folds = [], 0.0
    for a, b in scanned_pairs(len(spectra)):
        scans = list(heralded.scans(a, b).values())
        four_folds += sum(scan.counts.sum() for scan in scans)
        # Every setting has its dip at the same delay.
        if swept := [scan for scan in scans if scan.counts.any() and np.ptp(scan.delay_fs) > 0]:
            envelope = Envelope.from_spectra(spectra[a], spectra[b])
            zero_fs, sigmas = locate_dip(swept, envelope)
            dips.append((sigmas, a, b, zero_fs))
    if not four_folds:
        raise RunError(
            "no two heralds ever came with two outputs: a source has gone dark, the channels are "
            "not aligned, or dwell_s is too short"
        )
    group, arrivals = np.arange(len(spectra)), np.zeros(len(spectra))
    for sigmas, a, b, zero_fs in sorted(dips, reverse=True):
        if sigmas >= _FOUND_SIGMAS and group[a] != group[b]:
            moved = group == group[b]
            arrivals[moved] += arrivals[a] + zero_fs - arrivals[b]
            group[moved] = group[a]
    for staged in (1, 0):
        arrivals[group == group[staged]] -= arrivals[staged]
    return np.where(np.bincount(group)[group] > 1, arrivals, np.nan)
