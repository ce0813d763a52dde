"""The scattershot protocol, and a flight of the tagger."""

import math
from collections.abc import Sequence
from typing import Any

import bluesky.plan_stubs as bps
import bluesky.preprocessors as bpp
import numpy as np
from bluesky.protocols import Flyable, Movable, Readable
from bluesky.utils import MsgGenerator

from lab_driver._route import to_ports
from lab_driver.errors import InputError
from lab_driver.optics import Spectrum
from lab_driver.plans._checks import require_positive, require_whole
from lab_driver.plans._effort import SHORTEST_COUNT_S, budget_too_short, sweep_points
from lab_driver.plans._heralded_stubs import Heralded, heralded_wiring
from lab_driver.plans._session import Session
from lab_driver.plans._spectra_stubs import check_spectra
from lab_driver.plans._sweep_stubs import Sweeper
from lab_driver.plans._two_photon_stubs import SEARCH_POINTS
from lab_driver.runs import HERALDED_SORTING, Wiring


def characterize_scattershot(
    tagger: Readable,
    first_stage: Movable,
    second_stage: Movable,
    router: Movable | None = None,
    spectrometer: Readable | None = None,
    *,
    spectra: Sequence[Spectrum] | None = None,
    wiring: Wiring | None = None,
    actuators: Sequence[Movable] = (),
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
    wiring, actuators : optional
        As for `characterize_two_photon`. Each of the wiring's inputs has a source.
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

    Examples
    --------
    >>> from bluesky import RunEngine
    >>> from lab_driver.bench import Bench, simulated_bench
    >>> from lab_driver.runs import Recording
    >>> RE = RunEngine(call_returns_result=True)
    >>> lab = Bench(simulated_bench(3), protocol="scattershot")
    >>> plan = characterize_scattershot(lab.counter, *lab.stages, lab.router, lab.spectrometer)
    >>> _ = RE(plan, recording := Recording())
    >>> recording.analyze(bootstrap=0).matrix.shape
    (3, 3)
    >>> lab.close()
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
        actuators=actuators,
        wiring=wiring,
        sorting=HERALDED_SORTING,
        resume_from=resume_from,
    )
    wiring = yield from heralded_wiring(session)
    bench = Heralded(session, to_ports(*wiring.inputs), wiring)
    check_spectra(session, len(wiring.inputs), spectra)
    session.check_route(bench.route)
    budget_s = time_budget_s or math.inf
    points = SEARCH_POINTS + sweep_points(wiring, sweeps)
    if budget_s < (least_s := min(dwell_s, SHORTEST_COUNT_S) * points / 0.8):
        raise budget_too_short(budget_s, least_s)
    dwell_s = min(dwell_s, 0.8 * budget_s / points)
    session.expected_s = points * dwell_s

    def body() -> MsgGenerator[str]:
        yield from bench.prepare(align_s)
        arrivals = yield from bench.find_arrivals(dwell_s, search_range_fs, budget_s / 2)
        sweeper = Sweeper(bench, np.nan_to_num(arrivals), budget_s)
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
            about={"analysis": analysis},
            md=md,
        )
    )


def fly_tagger(tagger: Flyable, *, md: dict[str, Any] | None = None) -> MsgGenerator[None]:
    """Fly the tagger. Unlike the stock ``fly``, this keeps what was counted before an abort.

    Parameters
    ----------
    tagger : Flyable
    md : dict, optional
        Metadata for the start document.

    Examples
    --------
    >>> from bluesky import RunEngine
    >>> from lab_driver.bench import Bench, simulated_bench
    >>> RE = RunEngine(call_returns_result=True)
    >>> lab = Bench(simulated_bench(3), protocol="scattershot")
    >>> RE(fly_tagger(lab.counter)).exit_status
    'success'
    >>> lab.close()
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
