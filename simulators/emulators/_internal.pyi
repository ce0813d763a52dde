from ._emulator import Faults as Faults
from ._models import BUSES as BUSES
from ._models import MODELS as MODELS
from ._models import behind_wire as behind_wire
from ._picoquant import PICOQUANT as PICOQUANT
from ._picoquant import PicoQuantFake as PicoQuantFake
from ._server import Transport as Transport
from ._taggers import SwabianFake as SwabianFake
