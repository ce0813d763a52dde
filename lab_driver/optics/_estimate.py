"""A number with its error bar."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class Estimate:
    """A value and its standard error, which is None where none was computed.

    Examples
    --------
    >>> gamma = Estimate(0.94862, 0.00104)
    >>> print(gamma, gamma.concise())
    0.9486 ± 0.0010 0.9486(10)
    """

    value: float
    sigma: float | None = None

    def __str__(self) -> str:
        """Return "0.9486 ± 0.0010": two digits of the error, and the value to the same place."""
        if self.sigma is None:
            return f"{self.value:.6g}"
        places = self._places()
        if places is None:
            return f"{self.value:.6g} ± {self.sigma:.2g}"
        value, sigma = (f"{round(x, places):z.{max(places, 0)}f}" for x in (self.value, self.sigma))
        return f"{value} ± {sigma}"

    def concise(self) -> str:
        """Return "0.9486(10)", where the bracket is the error of the last digits."""
        if self._places() is None:
            return f"{self.value:z.4f}" if self.value else "0"
        value, sigma = str(self).split(" ± ")
        return f"{value}({sigma.lstrip('0.')})"

    def _places(self) -> int | None:
        if self.sigma is None or not (1e-12 < self.sigma < 1e12 and math.isfinite(self.value)):
            return None
        return 1 - int(f"{self.sigma:.1e}".partition("e")[2])
