from ._checks import require_positive as require_positive
from ._programming_plans import checked_moves as checked_moves
from ._scattershot_plans import USUAL_SWEEP_POINTS as USUAL_SWEEP_POINTS
from ._two_photon_plans import Pass as Pass
from ._two_photon_stubs import SCAN_SPAN_FWHM as SCAN_SPAN_FWHM
from ._two_photon_stubs import SEARCH_FWHM as SEARCH_FWHM
from ._two_photon_stubs import SEARCH_POINTS as SEARCH_POINTS
from ._two_photon_stubs import envelope_of as envelope_of
