"""What other packages of lab_driver need from this one, and users do not."""

from lab_driver.characterization._design import Design
from lab_driver.characterization._dip import locate_dip
from lab_driver.characterization._errors import linear_sigma, square_root
from lab_driver.characterization._joint import fit_all
from lab_driver.characterization._measurements import MAX_MODES
from lab_driver.characterization._shape import Envelopes
from lab_driver.characterization._stepwise import estimate
from lab_driver.characterization._wanted import wanted_scans

__all__ = [
    "MAX_MODES",
    "Design",
    "Envelopes",
    "estimate",
    "fit_all",
    "linear_sigma",
    "locate_dip",
    "square_root",
    "wanted_scans",
]
