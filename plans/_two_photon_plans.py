"""The whole two-photon protocol."""

from collections.abc import Sequence
from typing import Any

import bluesky.plan_stubs as bps
from bluesky.protocols import Movable, Readable
from bluesky.utils import MsgGenerator

from lab_driver.errors import InputError
from lab_driver.optics import Spectrum
from lab_driver.plans._by_hand_stubs import Quota, most_replugs
from lab_driver.plans._checks import require_positive, require_whole
from lab_driver.plans._effort import Pass
from lab_driver.plans._first_pass_stubs import FirstPass
from lab_driver.plans._session import Session
from lab_driver.plans._spectra_stubs import check_spectra
from lab_driver.plans._two_photon_stubs import check_scan
from lab_driver.runs import Wiring


def characterize_two_photon(
    counter: Readable,
    stage: Movable,
    router: Movable,
    spectrometer: Readable | None = None,
    *,
    spectra: Sequence[Spectrum] | None = None,
    modes: int | None = None,
    wiring: Wiring | None = None,
    actuators: Sequence[Movable] = (),
    power_meter: Readable | None = None,
    calibrate: bool = True,
    repetitions: int = 10,
    singles_s: float = 1.0,
    dwell_s: float = 1.0,
    points: int = 41,
    search_range_fs: float | None = None,
    target_error: float | None = None,
    time_budget_s: float | None = None,
    max_replugs: int | None = None,
    analysis: dict[str, Any] | None = None,
    resume_from: str | None = None,
    md: dict[str, Any] | None = None,
) -> MsgGenerator[str]:
    """Measure all that determines an interferometer, with one movable pair of photons.

    The plan takes spectra, dark counts, the reference splitter and singles. It then scans the pairs
    of inputs that the counts so far call for. It returns the uid of its run.

    Parameters
    ----------
    counter : Readable
        Its first channels see the outputs, in order.
    stage : Movable
        Delays one photon, in fs.
    router : Movable
    spectrometer : Readable, optional
    spectra : sequence of Spectrum, optional
        Instead of a spectrometer.
    modes : int, optional
        The number of ports. By default, the counter's number of channels.
    wiring : Wiring, optional
        In place of ``modes``, for a part of a device, detectors that are moved, or waveplates.
    actuators : sequence of Movable
        The rotators that the wiring names, and the device ``detectors`` if those are moved.
    power_meter : Readable, optional
        With a channel for each detector. The singles are then taken first, with laser light.
    calibrate : bool
        Whether to measure the mode matching on the reference splitter.
    repetitions : int
        Counts of singles for each input.
    singles_s : float
        The time of each of them.
    dwell_s : float
        The time of each point of a scan.
    points : int
        Points in a scan, which covers five dip widths.
    search_range_fs : float, optional
        How far on each side to look for a dip at first: 8 dip widths by default.
    target_error : float, optional
        After a short first pass, go on measuring where it helps most, until the Frobenius norm of
        the error bars is down to this.
    time_budget_s : float, optional
        The most counting time to spend.
    max_replugs : int, optional
        By hand, the rounds towards a target end at so many re-plugs in all: by default 1.3 times
        those of a run without a target.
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
    >>> lab = Bench(simulated_bench(2))
    >>> plan = characterize_two_photon(lab.counter, lab.stages[0], lab.router, lab.spectrometer)
    >>> _ = RE(plan, recording := Recording())
    >>> recording.analyze(bootstrap=0).matrix.shape
    (2, 2)
    >>> lab.close()
    """
    check_scan(dwell_s, points, search_range_fs)
    require_whole(1, repetitions=repetitions)
    if max_replugs is not None:
        require_whole(1, max_replugs=max_replugs)
    require_positive(singles_s=singles_s, target_error=target_error, time_budget_s=time_budget_s)
    session = Session(
        counter=counter,
        router=router,
        stages=[stage],
        spectrometer=spectrometer,
        meter=power_meter,
        actuators=actuators,
        wiring=wiring,
        resume_from=resume_from,
    )
    channels = yield from session.channel_count()
    detectors = wiring.detectors if wiring else channels if modes is None else modes
    if not 2 <= detectors <= channels:
        what = "the wiring's detectors" if wiring else "modes"
        raise InputError(
            f"{what} must be from 2 to the counter's {channels} channels, not {detectors}"
        )
    wiring = session.wiring = wiring or Wiring.whole(detectors)
    if session.meter and (size := len((yield from bps.rd(session.meter.power_w)))) != detectors:
        raise InputError(
            f"the power meter needs a channel for each of {detectors} detectors, and has {size}"
        )
    if getattr(power_meter, "by_hand", False) and wiring.internal > 1:
        raise InputError(
            "two polarizations need dozens of readings for each input, too many for a power meter "
            "that is moved by hand: give it a [meter_switch], or count the singles"
        )
    check_spectra(session, 2, spectra)
    asked = Pass(calibrate, repetitions, singles_s, dwell_s, points, search_range_fs)
    first = FirstPass(session, wiring, asked.shortened(wiring, target_error, time_budget_s))
    first.check_routes()
    session.replugs.expected = first.times.replugs(wiring, not spectra, power_meter is not None)
    most = max_replugs or most_replugs(session.replugs.expected)
    if target_error and session.replugs.by_hand:
        first.quota = Quota.of(wiring.modes, session.replugs.expected, target_error, time_budget_s)

    def body() -> MsgGenerator[str]:
        yield from first.measure(analysis)
        if target_error:
            from lab_driver.plans._target_stubs import two_photon_rounds

            yield from two_photon_rounds(first, target_error, time_budget_s, analysis or {}, most)
        return next(reversed(session.recording.starts))

    return (
        yield from session.run(
            body(),
            plan_name="characterize_two_photon",
            plan_args=vars(asked) | {"target_error": target_error, "time_budget_s": time_budget_s},
            protocol="two-photon",
            spectra=spectra,
            about={"analysis": analysis},
            md=md,
        )
    )
