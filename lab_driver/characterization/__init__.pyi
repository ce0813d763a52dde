from ._analyze import analyze as analyze
from ._measurements import Measurements as Measurements
from ._measurements import Scan as Scan
from ._measurements import Singles as Singles
from ._result import Result as Result
