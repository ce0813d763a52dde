"""A straight law for each heater, and a zero for each plate."""

from collections.abc import Mapping
from dataclasses import dataclass

from lab_driver._brief import brief_repr
from lab_driver.decomposition._layout import Layout


@dataclass(frozen=True)
class Calibration:
    """What `lab_driver.bench.calibrate` found of a bench's actuators, by the name of the element.

    Attributes
    ----------
    layout : Layout
    heaters : mapping
        ``offset_rad`` and ``slope_rad_per_mw`` of each.
    plates : mapping
        ``zero_deg`` of each.
    residual : float
        The rms misfit of the output probabilities.
    """

    layout: Layout
    heaters: Mapping[str, Mapping[str, float]]
    plates: Mapping[str, Mapping[str, float]]
    residual: float

    __repr__ = brief_repr
