from ._checks import require_positive as require_positive
from ._effort import Pass as Pass
from ._effort import scattershot_effort as scattershot_effort
from ._programming_plans import checked_moves as checked_moves
from ._schedule import placements_in_turn as placements_in_turn
from ._two_photon_stubs import SCAN_SPAN_FWHM as SCAN_SPAN_FWHM
from ._two_photon_stubs import SEARCH_FWHM as SEARCH_FWHM
from ._two_photon_stubs import envelope_of as envelope_of
