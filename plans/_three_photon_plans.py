"""Three heralded photons, against two delays."""

from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np
from bluesky.protocols import Movable, Readable
from bluesky.utils import MsgGenerator

from lab_driver._route import to_ports
from lab_driver.errors import InputError
from lab_driver.optics import Spectrum
from lab_driver.plans._checks import require_positive
from lab_driver.plans._heralded_stubs import Heralded, heralded_wiring
from lab_driver.plans._session import Session
from lab_driver.plans._spectra_stubs import check_spectra
from lab_driver.plans._two_photon_stubs import SEARCH_POINTS
from lab_driver.runs._internal import SCAN

_REACH_FWHM = 1.2


def scan_three_photons(
    tagger: Readable,
    first_stage: Movable,
    second_stage: Movable,
    router: Movable | None = None,
    spectrometer: Readable | None = None,
    *,
    inputs: Sequence[int] = (0, 1, 2),
    spectra: Sequence[Spectrum] | None = None,
    points: int = 7,
    dwell_s: float = 300.0,
    search_dwell_s: float = 1.0,
    align_s: float | None = 1.0,
    search_range_fs: float | None = None,
    resume_from: str | None = None,
    md: dict[str, Any] | None = None,
) -> MsgGenerator[str]:
    """Count three-fold coincidences on a grid of two delays, and return the uid of the run.

    The bench is that of `characterize_scattershot`, whose arguments these are too.

    Parameters
    ----------
    tagger : Readable
    first_stage : Movable
    second_stage : Movable
    router : Movable, optional
        Without one that can send the first three sources anywhere, ``inputs`` begins with 0, 1.
    spectrometer : Readable, optional
    inputs : sequence of int
        The three ports, counted from 0.
    spectra : sequence of Spectrum, optional
    points : int
        Along each delay.
    dwell_s : float
        The time of each point of the grid.
    search_dwell_s : float
        The time of each point while looking for the zeros of delay.
    align_s : float, optional
    search_range_fs : float, optional
    resume_from : str, optional
    md : dict, optional

    Examples
    --------
    >>> from bluesky import RunEngine
    >>> from lab_driver.bench import Bench, simulated_bench
    >>> RE = RunEngine(call_returns_result=True)
    >>> lab = Bench(simulated_bench(3), protocol="scattershot")
    >>> plan = scan_three_photons(lab.counter, *lab.stages, lab.router, lab.spectrometer, points=3)
    >>> RE(plan).exit_status
    'success'
    >>> lab.close()
    """
    arguments: dict[str, Any] = {"points": points, "dwell_s": dwell_s, "align_s": align_s}
    arguments |= {"search_dwell_s": search_dwell_s, "search_range_fs": search_range_fs}
    require_positive(**arguments)
    if not (isinstance(points, Integral) and 3 <= points <= 100):
        raise InputError(f"points must be a whole number from 3 to 100, not {points}")
    session = Session(
        counter=tagger,
        router=router,
        stages=[first_stage, second_stage],
        spectrometer=spectrometer,
        resume_from=resume_from,
    )
    wiring = yield from heralded_wiring(session)
    modes = wiring.modes
    if len(inputs) != 3 or len(set(inputs) & set(range(modes))) != 3:
        raise InputError(f"give three different inputs, of the {modes} that there are")
    ports = [int(port) for port in inputs]
    route, sources = to_ports(*ports), [0, 1, 2]
    if not session.can_route(route):
        if ports[:2] != [0, 1]:
            raise InputError("the stages delay the first two inputs, so the scan must begin there")
        route, sources = to_ports(*range(modes)), ports
    session.check_route(route)
    check_spectra(session, len(route), spectra)
    bench = Heralded(session, route, wiring)
    setting = bench.setting({})
    session.expected_s = SEARCH_POINTS * search_dwell_s + (points**2 + 1) * dwell_s

    def body() -> MsgGenerator[str]:
        yield from bench.prepare(align_s)
        arrivals = np.nan_to_num((yield from bench.find_arrivals(search_dwell_s, search_range_fs)))
        meeting, axis = arrivals[sources[2]] - arrivals[:2], np.linspace(-1, 1, points)
        yield from bench.sweep(SCAN, "meeting", setting, meeting[None], dwell_s)
        for row, first in enumerate(axis):
            offsets = np.column_stack([np.full(points, first), axis * (-1) ** row])
            delays_fs = meeting + _REACH_FWHM * bench.fwhm_fs * offsets
            yield from bench.sweep(SCAN, str(row), setting, delays_fs, dwell_s)
        return next(reversed(session.recording.starts))

    return (
        yield from session.run(
            body(),
            plan_name="scan_three_photons",
            plan_args=arguments | {"inputs": ports},
            protocol="three-photon",
            spectra=spectra,
            about={"inputs": ports, "sources": sources},
            md=md,
        )
    )
