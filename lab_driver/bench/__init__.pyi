from ._analyze import Outcome as Outcome
from ._analyze import analyze as analyze
from ._bench import Bench as Bench
from ._characterize import characterize as characterize
from ._demo import demo as demo
from ._demo import simulated_bench as simulated_bench
from ._file import load_bench as load_bench
from ._template import write_bench_file as write_bench_file
