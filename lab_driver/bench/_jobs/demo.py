"""A characterization of a hidden, simulated interferometer."""

from collections.abc import Iterable, Sequence
from typing import Any, Literal

from lab_driver._types import Progress
from lab_driver.bench._assembly.bench import Bench
from lab_driver.bench._assembly.file import parse_bench
from lab_driver.bench._assembly.protocols import ProtocolLike, find_protocol
from lab_driver.bench._jobs.characterize import measure
from lab_driver.bench._jobs.engine import Callback
from lab_driver.bench._testing.simulated import simulated_bench
from lab_driver.formats._internal import PathLike
from lab_driver.offline import Outcome

# Virtual time is free, and each point costs the RunEngine some milliseconds.
_FEWER_LONGER_COUNTS = {"repetitions": 5, "singles_s": 2.0, "points": 21, "dwell_s": 2.0}
# Little loss, since every tag is simulated and a four-fold needs all four photons.
_GOOD_HERALDED_SOURCES: dict[str, dict[str, Any]] = {
    "simulation": {
        "tags": True,
        "pair_probability": 0.02,
        "collection": 0.9,
        "port_transmission": [0.8, 1.0],
        "detector_efficiency": [0.8, 0.95],
        "herald_efficiency": [0.75, 0.9],
    },
    "scattershot": {"dwell_s": 0.012, "align_s": 0.005, "sweeps": 3},
}
_PLATE_ERRORS = {"plate_zero_error_deg": 1.0, "retardance_error": 0.01}


def demo(
    modes: int | None = None,
    *,
    protocol: ProtocolLike = "two-photon",
    internal: int = 1,
    seed: int = 0,
    flaws: Literal["none", "ordinary"] = "none",
    spectra: Sequence[PathLike] = (),
    out: PathLike | None = None,
    callbacks: Iterable[Callback] = (),
    progress: Progress | None = None,
) -> Outcome:
    """Characterize a hidden Haar-random interferometer, and return the truth with the result.

    Parameters
    ----------
    modes : int, optional
        5 for the two-photon protocol and 4 for scattershot or with polarization, by default.
    protocol : {"two-photon", "scattershot"} or Protocol
    internal : {1, 2}
        With 2, each path holds two polarizations, reached through slightly wrong waveplates.
    seed : int
    flaws : {"none", "ordinary"}
        "ordinary" gives the bench the five flaws of a real one.
    spectra : sequence of path
        Spectrometer exports that the simulated sources take their spectra from.
    out, callbacks, progress
        As for `characterize`.

    Returns
    -------
    Outcome
        As from `characterize`, with the hidden matrix in ``truth``.

    Examples
    --------
    >>> from lab_driver.optics import transfer_error
    >>> outcome = demo(3, out="demo")
    >>> transfer_error(outcome.result.matrix, outcome.truth) < 0.05
    True
    """
    sections: dict[str, Any] = {"simulation": {"seed": seed, "spectra": [str(s) for s in spectra]}}
    if flaws != "none":
        sections["simulation"]["flaws"] = flaws
    sections["measurement"] = _FEWER_LONGER_COUNTS
    heralded = find_protocol(protocol).sorting.heralded
    if heralded:
        for name, keys in _GOOD_HERALDED_SOURCES.items():
            sections[name] = keys | sections.get(name, {})
    if modes is None:
        modes = 4 if heralded or internal == 2 else 5
    if internal == 2:
        sections["simulation"] |= _PLATE_ERRORS
    content = simulated_bench(modes, internal=internal, name="Demo", **sections)
    with Bench(parse_bench(content, origin="demo"), protocol=protocol) as bench:
        truth = bench.table.matrix if bench.table else None
        return measure(bench, out, callbacks=callbacks, progress=progress, truth=truth)
