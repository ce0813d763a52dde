"""Type aliases that many modules share."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Indices = NDArray[np.int64]
Matrix = NDArray[np.complex128]
# Called as progress(label, done, total).
Progress = Callable[[str, float, float], None]
