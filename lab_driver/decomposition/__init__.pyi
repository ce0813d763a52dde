from ._circuit import Circuit as Circuit
from ._circuit import Element as Element
from ._decompose import decompose as decompose
from ._fringes import Calibration as Calibration
from ._layout import Layout as Layout
from ._layout import Part as Part
