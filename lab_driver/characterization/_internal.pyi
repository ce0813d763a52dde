from ._design import Design as Design
from ._dip import locate_dip as locate_dip
from ._measurements import MAX_MODES as MAX_MODES
from ._of_parts import MeasuredParts as MeasuredParts
from ._quick import quick_estimate as quick_estimate
from ._wanted import wanted_scans as wanted_scans
