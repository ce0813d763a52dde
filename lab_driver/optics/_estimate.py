"""A number with its error bar."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Estimate:
    """A value and its standard error, which is None where none was computed."""

    value: float
    sigma: float | None = None

    def __str__(self) -> str:
        if self.sigma is None:
            return f"{self.value:.6g}"
        return f"{self.value:.6g} ± {self.sigma:.2g}"
