from ._analyze import Outcome as Outcome
from ._analyze import analyze as analyze
from ._count import FileCounts as FileCounts
from ._count import count_files as count_files
from ._export import export as export
from ._three_photon import compare_three_photons as compare_three_photons
