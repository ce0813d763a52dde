"""Parts of plans, for protocols of your own.

As in Bluesky, a plan opens a run and a stub does not. These stubs take a `Session`, and belong in
the body that `Session.run` is given.
"""

from lab_driver.plans._compute_stubs import compute
from lab_driver.plans._effort import Effort
from lab_driver.plans._session import Session
from lab_driver.plans._spectra_stubs import take_spectra
from lab_driver.plans._two_photon_stubs import expected_dip, search_dip, take_scan, take_singles

__all__ = [
    "Effort",
    "Session",
    "compute",
    "expected_dip",
    "search_dip",
    "take_scan",
    "take_singles",
    "take_spectra",
]
