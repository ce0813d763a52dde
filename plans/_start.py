"""What the start document says of a run's counts, and whether a stored run says the same."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

from lab_driver.optics import Spectrum
from lab_driver.runs import Sorting, Wiring
from lab_driver.runs._internal import METADATA_VERSION, STREAM_VERSIONS


def about_counts(
    wiring: Wiring | None, sorting: Sorting | None, spectra: Sequence[Spectrum] | None
) -> dict[str, Any]:
    """Return what a replay needs in order to sort the points."""
    listed = [
        {"wavelength_nm": each.wavelength_nm.tolist(), "intensity": each.intensity.tolist()}
        for each in spectra or ()
    ]
    about: dict[str, Any] = {"version": 1, "streams": dict(STREAM_VERSIONS), "spectra": listed}
    if wiring:
        about["modes"] = wiring.modes
    if wiring and not wiring.is_whole:
        about |= {"version": METADATA_VERSION, "wiring": asdict(wiring)}
    if sorting:
        about["sorting"] = sorting.name
    if wiring and sorting and sorting.heralded:
        about["heralds"] = len(wiring.inputs)
    return about


def has_wiring(about: Mapping[str, Any], wiring: Wiring | None) -> bool:
    """Return whether a stored run was taken with this wiring."""
    stored = Wiring.from_json(about["wiring"]) if about.get("wiring") else None
    return stored == (None if wiring is None or wiring.is_whole else wiring)
