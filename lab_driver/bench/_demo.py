"""A characterization of a hidden, simulated interferometer."""

from collections.abc import Iterable, Sequence
from typing import Any

from lab_driver._types import Progress
from lab_driver.bench._analyze import Outcome
from lab_driver.bench._bench import Bench
from lab_driver.bench._characterize import measure
from lab_driver.bench._config import Protocol
from lab_driver.bench._engine import Callback
from lab_driver.bench._file import parse_bench
from lab_driver.formats._text import PathLike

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


def simulated_bench(modes: int, **sections: Any) -> dict[str, Any]:
    """Return the content of a bench file whose instruments are all simulated.

    Each keyword is a section of the file, such as ``simulation={"seed": 3}``. Its keys are added to
    that section's.
    """
    content: dict[str, Any] = {
        "modes": modes,
        "stages": [{"driver": "simulated"}, {"driver": "simulated"}],
        **{role: {"driver": "simulated"} for role in ("counter", "spectrometer", "router")},
    }
    return with_sections(content, sections)


def with_sections(content: dict[str, Any], sections: dict[str, Any]) -> dict[str, Any]:
    """Add keys to a bench's sections. One that names another driver is replaced."""
    for name, given in sections.items():
        merge = isinstance(given, dict) and name in content and "driver" not in given
        content[name] = content[name] | given if merge else given
    return content


def demo(
    modes: int | None = None,
    *,
    protocol: Protocol = "two-photon",
    seed: int = 0,
    spectra: Sequence[PathLike] = (),
    out: PathLike | None = None,
    callbacks: Iterable[Callback] = (),
    progress: Progress | None = None,
) -> Outcome:
    """Characterize a hidden Haar-random interferometer, and return the truth with the result.

    Parameters
    ----------
    modes : int, optional
        5 for the two-photon protocol and 4 for scattershot, by default.
    protocol : {"two-photon", "scattershot"}
    seed : int
    spectra : sequence of path
        Spectrometer exports that the simulated sources take their spectra from.
    out, callbacks, progress
        As for `characterize`.
    """
    sections: dict[str, Any] = {"simulation": {"seed": seed, "spectra": [str(s) for s in spectra]}}
    sections["measurement"] = _FEWER_LONGER_COUNTS
    if protocol == "scattershot":
        for name, keys in _GOOD_HERALDED_SOURCES.items():
            sections[name] = keys | sections.get(name, {})
    default_modes = 4 if protocol == "scattershot" else 5
    content = simulated_bench(default_modes if modes is None else modes, name="Demo", **sections)
    with Bench(parse_bench(content, origin="demo"), protocol=protocol) as bench:
        truth = bench.table.unitary if bench.table else None
        return measure(bench, out, callbacks=callbacks, progress=progress, truth=truth)
