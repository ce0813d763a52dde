from ._calibration import Calibration as Calibration
from ._circuit import Circuit as Circuit
from ._circuit import Element as Element
from ._decompose import decompose as decompose
from ._layout import Layout as Layout
from ._layout import Part as Part
