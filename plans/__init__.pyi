from ._scattershot import characterize_scattershot as characterize_scattershot
from ._scattershot import fly_tagger as fly_tagger
from ._single_steps import calibrate_gamma as calibrate_gamma
from ._single_steps import count_singles as count_singles
from ._single_steps import find_dip as find_dip
from ._single_steps import scan_delay as scan_delay
from ._spectra import measure_spectra as measure_spectra
from ._two_photon import characterize_two_photon as characterize_two_photon
