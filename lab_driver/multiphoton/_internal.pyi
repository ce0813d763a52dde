from ._comparison import compare as compare
from ._gram import mismatched as mismatched
from ._interferometer import Interferometer as Interferometer
from ._timing import PairCounts as PairCounts
from ._timing import Timing as Timing
from ._timing import fit_timing as fit_timing
