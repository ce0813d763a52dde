"""The steps of the two-photon protocol, each as a plan of its own.

Runs of these plans that go to one store or one `Recording` are analysed together.
"""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import bluesky.plan_stubs as bps
from bluesky.protocols import Movable, Readable
from bluesky.utils import MsgGenerator

from lab_driver._route import REFERENCE, Route, parse_route, to_ports
from lab_driver.errors import InputError, RunError
from lab_driver.optics import Estimate, Spectrum
from lab_driver.plans._checks import require_positive, require_whole
from lab_driver.plans._compute_stubs import compute
from lab_driver.plans._session import Session
from lab_driver.plans._spectra_stubs import check_spectra, take_spectra
from lab_driver.plans._two_photon_stubs import (
    SEARCH_POINTS,
    SEARCH_SHARE,
    check_scan,
    expected_dip,
    no_dip,
    scan_delays,
    search_dip,
    take_calibration,
    take_scan,
    take_singles,
)


def measure_spectra(
    spectrometer: Readable, router: Movable, *, sources: int = 2, md: dict[str, Any] | None = None
) -> MsgGenerator[list[Spectrum]]:
    """Take a dark frame and the spectrum of each source, and return the spectra.

    An exposure that saturates is halved.

    Parameters
    ----------
    spectrometer : Readable
    router : Movable
    sources : int
        How many sources there are.
    md : dict, optional
        Metadata for the start document.

    Examples
    --------
    >>> from bluesky import RunEngine
    >>> from lab_driver.bench import Bench, simulated_bench
    >>> RE = RunEngine(call_returns_result=True)
    >>> lab = Bench(simulated_bench(2))
    >>> len(RE(measure_spectra(lab.spectrometer, lab.router)).plan_result)
    2
    >>> lab.close()
    """
    require_whole(1, sources=sources)
    session = Session(spectrometer=spectrometer, router=router)
    check_spectra(session, sources, None)
    return (
        yield from session.run(
            take_spectra(session, sources),
            plan_name="measure_spectra",
            plan_args={"sources": sources},
            protocol="two-photon",
            md=md,
        )
    )


def count_singles(
    counter: Readable,
    router: Movable,
    inputs: Sequence[int] | None = None,
    *,
    repetitions: int = 10,
    duration_s: float = 1.0,
    md: dict[str, Any] | None = None,
) -> MsgGenerator[None]:
    """Count the dark rates, then every output again and again with each input lit in turn.

    Parameters
    ----------
    counter : Readable
    router : Movable
    inputs : sequence of int, optional
        Ports, counted from 0. By default there are as many as the counter has channels.
    repetitions : int
    duration_s : float
        The time of each count.
    md : dict, optional
        Metadata for the start document.

    Examples
    --------
    >>> from bluesky import RunEngine
    >>> from lab_driver.bench import Bench, simulated_bench
    >>> RE = RunEngine(call_returns_result=True)
    >>> lab = Bench(simulated_bench(2))
    >>> RE(count_singles(lab.counter, lab.router, repetitions=3)).exit_status
    'success'
    >>> lab.close()
    """
    require_whole(1, repetitions=repetitions)
    require_positive(duration_s=duration_s)
    session = Session(counter=counter, router=router)
    ports = _route_to(range((yield from session.channel_count())) if inputs is None else inputs)
    for port in ports:
        session.check_route((port,))
    session.expected_s = (len(ports) + 1) * repetitions * duration_s

    def body() -> MsgGenerator[None]:
        yield from session.count_dark(repetitions * duration_s)
        for port in ports:
            yield from take_singles(session, (port,), repetitions, duration_s)

    arguments = {"inputs": inputs, "repetitions": repetitions, "duration_s": duration_s}
    yield from session.run(
        body(), plan_name="count_singles", plan_args=arguments, protocol="two-photon", md=md
    )


def find_dip(
    counter: Readable,
    stage: Movable,
    router: Movable,
    inputs: Sequence[int],
    *,
    spectrometer: Readable | None = None,
    spectra: Sequence[Spectrum] | None = None,
    dwell_s: float = 1.0,
    search_range_fs: float | None = None,
    md: dict[str, Any] | None = None,
) -> MsgGenerator[float]:
    """Find the zero of delay of two inputs, leave the stage there, and return it in fs.

    Parameters
    ----------
    counter : Readable
    stage : Movable
        Moves in fs.
    router : Movable
    inputs : sequence of int
        Two ports, counted from 0.
    spectrometer : Readable, optional
        Measures the spectra, which set the step.
    spectra : sequence of Spectrum, optional
        Instead of a spectrometer.
    dwell_s : float
        The time of a scan's point. The search begins with a quarter of it.
    search_range_fs : float, optional
        How far to look on each side at first: 8 dip widths by default. The search goes up to 8
        times as far.
    md : dict, optional
        Metadata for the start document.

    Examples
    --------
    >>> from bluesky import RunEngine
    >>> from lab_driver.bench import Bench, simulated_bench
    >>> RE = RunEngine(call_returns_result=True)
    >>> lab = Bench(simulated_bench(2))
    >>> devices = lab.counter, lab.stages[0], lab.router
    >>> zero_fs = RE(find_dip(*devices, (0, 1), spectrometer=lab.spectrometer)).plan_result
    >>> abs(zero_fs - lab.stages[0].position) < 1
    True
    >>> lab.close()
    """
    require_positive(dwell_s=dwell_s, search_range_fs=search_range_fs)
    route = _pair_route(inputs)
    session = _pair_session(counter, stage, router, spectrometer, spectra, route)
    session.expected_s = SEARCH_POINTS * SEARCH_SHARE * dwell_s

    def body() -> MsgGenerator[float]:
        zero_fs = yield from _find(session, route, dwell_s, search_range_fs)
        yield from bps.mv(stage, zero_fs)
        return zero_fs

    arguments = {"inputs": inputs, "dwell_s": dwell_s, "search_range_fs": search_range_fs}
    return (yield from _run(session, body(), "find_dip", arguments, spectra, md))


def scan_delay(
    counter: Readable,
    stage: Movable,
    router: Movable,
    inputs: Sequence[int],
    *,
    spectrometer: Readable | None = None,
    spectra: Sequence[Spectrum] | None = None,
    zero_fs: float | None = None,
    dwell_s: float = 1.0,
    points: int = 41,
    md: dict[str, Any] | None = None,
) -> MsgGenerator[None]:
    """Scan the delay between two inputs over five dip widths, counting all outputs at once.

    Parameters
    ----------
    counter : Readable
    stage : Movable
        Moves in fs.
    router : Movable
    inputs : sequence of int
        Two ports, counted from 0.
    spectrometer : Readable, optional
        Measures the spectra, which set the range and the step.
    spectra : sequence of Spectrum, optional
        Instead of a spectrometer.
    zero_fs : float, optional
        The centre of the scan. Without it the dip is searched for.
    dwell_s : float
        The time of each point.
    points : int
    md : dict, optional
        Metadata for the start document.

    Examples
    --------
    >>> from bluesky import RunEngine
    >>> from lab_driver.bench import Bench, simulated_bench
    >>> RE = RunEngine(call_returns_result=True)
    >>> lab = Bench(simulated_bench(2))
    >>> devices = lab.counter, lab.stages[0], lab.router
    >>> RE(scan_delay(*devices, (0, 1), spectrometer=lab.spectrometer, points=11)).exit_status
    'success'
    >>> lab.close()
    """
    check_scan(dwell_s, points, None)
    route = _pair_route(inputs)
    session = _pair_session(counter, stage, router, spectrometer, spectra, route)
    search = SEARCH_POINTS * SEARCH_SHARE if zero_fs is None else 0
    session.expected_s = (points + search) * dwell_s

    def body() -> MsgGenerator[None]:
        envelope = yield from expected_dip(session)
        centre_fs = (yield from _find(session, route, dwell_s)) if zero_fs is None else zero_fs
        delays_fs = scan_delays(envelope, centre_fs, points)
        yield from take_scan(session, route, delays_fs, dwell_s)

    arguments = {"inputs": inputs, "zero_fs": zero_fs, "dwell_s": dwell_s, "points": points}
    yield from _run(session, body(), "scan_delay", arguments, spectra, md)


def calibrate_gamma(
    counter: Readable,
    stage: Movable,
    router: Movable,
    *,
    spectrometer: Readable | None = None,
    spectra: Sequence[Spectrum] | None = None,
    repetitions: int = 10,
    dwell_s: float = 1.0,
    points: int = 41,
    md: dict[str, Any] | None = None,
) -> MsgGenerator[Estimate]:
    """Measure the reference splitter's singles and dip, and return the mode matching γ.

    Parameters
    ----------
    counter : Readable
        Its first two channels see the reference splitter.
    stage : Movable
        Moves in fs.
    router : Movable
    spectrometer : Readable, optional
    spectra : sequence of Spectrum, optional
        Instead of a spectrometer.
    repetitions : int
        Counts of singles for each input.
    dwell_s : float
        The time of each count.
    points : int
    md : dict, optional
        Metadata for the start document.

    Examples
    --------
    >>> from bluesky import RunEngine
    >>> from lab_driver.bench import Bench, simulated_bench
    >>> RE = RunEngine(call_returns_result=True)
    >>> lab = Bench(simulated_bench(2))
    >>> devices = lab.counter, lab.stages[0], lab.router
    >>> RE(calibrate_gamma(*devices, spectrometer=lab.spectrometer)).plan_result.value > 0.8
    True
    >>> lab.close()
    """
    from lab_driver.characterization import analyze

    check_scan(dwell_s, points, None)
    require_whole(1, repetitions=repetitions)
    session = _pair_session(counter, stage, router, spectrometer, spectra, REFERENCE)
    search = SEARCH_POINTS * SEARCH_SHARE
    session.expected_s = (3 * repetitions + points + search) * dwell_s
    arguments = {"repetitions": repetitions, "dwell_s": dwell_s, "points": points}

    def body() -> MsgGenerator[Estimate]:
        envelope = yield from expected_dip(session)
        yield from session.count_dark(repetitions * dwell_s)
        yield from take_calibration(
            session,
            envelope,
            repetitions=repetitions,
            singles_s=dwell_s,
            dwell_s=dwell_s,
            points=points,
            search_range_fs=None,
        )
        splitter = session.measurements().calibration
        if splitter is None:
            raise RunError(f"the limits of {session.stages[0].name} left no scan of the dip")
        return (yield from compute(lambda: analyze(splitter, bootstrap=0))).gamma

    return (yield from _run(session, body(), "calibrate_gamma", arguments, spectra, md))


def _route_to(inputs: Sequence[int]) -> Route:
    if not all(isinstance(port, Integral) and port >= 0 for port in inputs):
        raise InputError(f"inputs must be ports counted from 0, not {inputs!r}")
    return parse_route(to_ports(*inputs))


def _pair_route(inputs: Sequence[int]) -> Route:
    if len(inputs) != 2:
        raise InputError(f"inputs must be two ports, not {inputs!r}")
    return _route_to(inputs)


def _pair_session(
    counter: Readable,
    stage: Movable,
    router: Movable,
    spectrometer: Readable | None,
    spectra: Sequence[Spectrum] | None,
    route: Route,
) -> Session:
    session = Session(counter=counter, router=router, stages=[stage], spectrometer=spectrometer)
    check_spectra(session, 2, spectra)
    session.check_route(route)
    return session


def _find(
    session: Session, route: Route, dwell_s: float, range_fs: float | None = None
) -> MsgGenerator[float]:
    envelope = yield from expected_dip(session)
    zero_fs = yield from search_dip(session, [route], envelope, dwell_s, range_fs)
    if zero_fs is None:
        raise RunError(no_dip(route))
    return zero_fs


def _run(
    session: Session,
    body: MsgGenerator[Any],
    name: str,
    arguments: dict[str, Any],
    spectra: Sequence[Spectrum] | None,
    md: dict[str, Any] | None,
) -> MsgGenerator[Any]:
    return session.run(
        body, plan_name=name, plan_args=arguments, protocol="two-photon", spectra=spectra, md=md
    )
