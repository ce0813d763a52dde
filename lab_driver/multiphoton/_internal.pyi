from ._comparison import compare as compare
from ._prediction import estimate_and_replicates as estimate_and_replicates
from ._timing import PairCounts as PairCounts
from ._timing import fit_timing as fit_timing
