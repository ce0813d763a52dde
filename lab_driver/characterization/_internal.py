"""What other packages of lab_driver need from this one, and users do not."""

from lab_driver.characterization._design import Design
from lab_driver.characterization._dip import locate_dip
from lab_driver.characterization._measurements import MAX_MODES
from lab_driver.characterization._wanted import wanted_scans

__all__ = ["MAX_MODES", "Design", "locate_dip", "wanted_scans"]
