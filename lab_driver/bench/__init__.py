"""Validate a bench file, build its devices, and run a job on them.

`characterize` measures the bench that a file describes, and `demo` a hidden, simulated one. Both
return an `Outcome`, whose ``result.matrix`` is complex, of shape (outputs, inputs).

Examples
--------
>>> from lab_driver import bench, optics
>>> _ = bench.write_bench_file("bench.toml", modes=2)
>>> outcome = bench.characterize("bench.toml", out="run")
>>> outcome.result.matrix.shape, outcome.report.name
((2, 2), 'report.html')
>>> hidden = bench.demo(modes=2, out="demo")
>>> optics.transfer_error(hidden.result.matrix, hidden.truth) < 0.02
True
"""

import lazy_loader

__getattr__, __dir__, __all__ = lazy_loader.attach_stub(__name__, __file__)
