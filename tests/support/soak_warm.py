"""Imported once by the soak test's fork server, so that no part of a run compiles or imports."""

import soak_run  # noqa: F401

import lab_driver.devices.drivers._aq6370
import lab_driver.report._html  # noqa: F401
from lab_driver.characterization import analyze
from lab_driver.optics import haar_unitary
from lab_driver.simulators import simulate_counts

analyze(simulate_counts(haar_unitary(2, 0), seed=0), bootstrap=0)
