"""The scattershot protocol, and a flight of the tagger."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import bluesky.plan_stubs as bps
import bluesky.preprocessors as bpp
import numpy as np
from bluesky.protocols import Flyable, Movable, Readable
from bluesky.utils import MsgGenerator
from numpy.typing import NDArray

from lab_driver._route import to_ports
from lab_driver.errors import InputError
from lab_driver.optics import Spectrum
from lab_driver.plans._checks import require_positive, require_whole
from lab_driver.plans._heralded_stubs import Heralded, count_outputs, dither
from lab_driver.plans._session import Session
from lab_driver.plans._spectra_stubs import check_spectra
from lab_driver.plans._target_stubs import allow, assess, goal
from lab_driver.plans._two_photon_stubs import POINT_S, SEARCH_POINTS
from lab_driver.runs._internal import SCAN

_POINTS_A_WIDTH = 4
_WINGS_FWHM = 1.25
# With zeros of delay that lie three dip widths apart.
USUAL_SWEEP_POINTS = round((3 + 2 * _WINGS_FWHM) * _POINTS_A_WIDTH) + 1


def characterize_scattershot(
    tagger: Readable,
    first_stage: Movable,
    second_stage: Movable,
    router: Movable | None = None,
    spectrometer: Readable | None = None,
    *,
    spectra: Sequence[Spectrum] | None = None,
    sweeps: int = 4,
    dwell_s: float = 1.0,
    align_s: float | None = 1.0,
    search_range_fs: float | None = None,
    target_error: float | None = None,
    time_budget_s: float | None = None,
    analysis: dict[str, Any] | None = None,
    resume_from: str | None = None,
    md: dict[str, Any] | None = None,
) -> MsgGenerator[str]:
    """Measure an interferometer that has a heralded source on every input.

    The plan takes the spectra, aligns the channels and finds the zeros of delay. It then sweeps the
    two stages against each other, to and fro, and returns the uid of its run.

    Parameters
    ----------
    tagger : Readable
        Its channels are the outputs in order, then the heralds in order.
    first_stage : Movable
        Delays input 1, in fs.
    second_stage : Movable
        Delays input 2, in fs.
    router : Movable, optional
        Only needed to reach the spectrometer.
    spectrometer : Readable, optional
    spectra : sequence of Spectrum, optional
        Instead of a spectrometer.
    sweeps : int
        How many to make, without a target error.
    dwell_s : float
        The time of each point.
    align_s : float, optional
        How long to look for the cable delays. None keeps the tagger's own.
    search_range_fs : float, optional
        How far on each side to look for the dips at first: 8 dip widths by default.
    target_error : float, optional
        Sweep until the Frobenius norm of the error bars is down to this.
    time_budget_s : float, optional
        The most counting time to spend.
    analysis : dict, optional
        Options of the analysis, recorded with the run.
    resume_from : str, optional
        A run folder whose points need not be taken again.
    md : dict, optional
        Metadata for the start document.
    """
    arguments: dict[str, Any] = {"sweeps": sweeps, "dwell_s": dwell_s, "align_s": align_s}
    arguments |= {"search_range_fs": search_range_fs, "target_error": target_error}
    arguments |= {"time_budget_s": time_budget_s}
    require_whole(1, sweeps=sweeps)
    require_positive(**arguments)
    session = Session(
        counter=tagger,
        router=router,
        stages=[first_stage, second_stage],
        spectrometer=spectrometer,
        resume_from=resume_from,
    )
    modes = yield from count_outputs(session)
    bench = Heralded(session, to_ports(*range(modes)), modes)
    check_spectra(session, modes, spectra)
    session.check_route(bench.route)
    budget_s = time_budget_s or math.inf
    points = SEARCH_POINTS + sweeps * USUAL_SWEEP_POINTS
    dwell_s = min(dwell_s, 0.8 * budget_s / points)
    session.expected_s = points * dwell_s

    def body() -> MsgGenerator[str]:
        yield from bench.prepare(align_s)
        arrivals = yield from bench.find_arrivals(dwell_s, search_range_fs, budget_s / 2)
        sweeper = _Sweeper(bench, np.nan_to_num(arrivals), budget_s)
        yield from sweeper.sweep(1 if target_error else sweeps, dwell_s)
        if target_error:
            yield from sweeper.reach(target_error, analysis or {})
        return next(reversed(session.recording.starts))

    return (
        yield from session.run(
            body(),
            plan_name="characterize_scattershot",
            plan_args=arguments,
            protocol="scattershot",
            spectra=spectra,
            about={"modes": modes, "analysis": analysis},
            md=md,
        )
    )


class _Sweeper:
    """Moves the two photons through all the others, in opposite directions so that they cross."""

    def __init__(self, bench: Heralded, arrivals: NDArray[np.float64], budget_s: float) -> None:
        self._bench, self._budget_s, self._numbers = bench, budget_s, itertools.count()
        fixed = arrivals[2:] if len(arrivals) > 2 else arrivals.mean(keepdims=True)
        self._centres_fs = (fixed.max() + fixed.min()) / 2 - arrivals[:2]
        side = math.ceil((np.ptp(fixed) / 2 / bench.fwhm_fs + _WINGS_FWHM) * _POINTS_A_WIDTH)
        self._steps = np.arange(-side, side + 1)

    def sweep(self, sweeps: int, dwell_s: float) -> MsgGenerator[None]:
        bench, session = self._bench, self._bench.session
        points = sweeps * len(self._steps)
        dwell_s = min(dwell_s, 0.999 * (self._budget_s - session.counted_s) / points)
        session.expected_s = session.counted_s + points * dwell_s
        for number in itertools.islice(self._numbers, sweeps if dwell_s > 0 else 0):
            offsets = (self._steps * (-1) ** number + dither(number)) / _POINTS_A_WIDTH
            delays_fs = self._centres_fs + np.outer(offsets * bench.fwhm_fs, [1, -1])
            yield from bench.sweep(SCAN, str(number), delays_fs, dwell_s)

    def reach(self, target_error: float, analysis: dict[str, Any]) -> MsgGenerator[None]:
        session = self._bench.session
        for number in itertools.count(1):
            design = yield from assess(session, analysis)
            most_s = yield from allow(session, design, target_error, self._budget_s, number)
            if not most_s:
                return
            wanted_s = session.counted_s * ((design.error / goal(target_error)) ** 2 - 1)
            round_s = float(np.clip(wanted_s, 0.05 * most_s, most_s))
            sweeps = max(2, math.ceil(round_s / POINT_S / len(self._steps)))
            yield from self.sweep(sweeps, round_s / sweeps / len(self._steps))


def fly_tagger(tagger: Flyable, *, md: dict[str, Any] | None = None) -> MsgGenerator[None]:
    """Fly the tagger. Unlike the stock ``fly``, this keeps what was counted before an abort.

    Parameters
    ----------
    tagger : Flyable
    md : dict, optional
        Metadata for the start document.
    """
    if not isinstance(tagger, Flyable):
        raise InputError(f"the tagger must be a device that is Flyable; {tagger!r} is not")

    def flight() -> MsgGenerator[None]:
        yield from bps.checkpoint()
        yield from bps.kickoff(tagger, wait=True)
        yield from bps.complete(tagger, wait=True)

    def land() -> MsgGenerator[None]:
        if hasattr(tagger, "stop"):
            yield from bps.stop(tagger)  # type: ignore[arg-type]
        yield from bps.collect(tagger)  # type: ignore[arg-type]

    start = {"plan_name": "fly_tagger", "detectors": [tagger.name], **(md or {})}
    yield from bpp.run_wrapper(bpp.finalize_wrapper(flight(), land), md=start)
