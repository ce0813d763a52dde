from ._analyze import analyze as analyze
from ._measurements import Measurements as Measurements
from ._measurements import Scan as Scan
from ._measurements import Singles as Singles
from ._result import Result as Result
from ._splitter import DipFit as DipFit
from ._splitter import fit_dip as fit_dip
from ._splitter import reflectivity_from_singles as reflectivity_from_singles
