from ._axis import DelayStage as DelayStage
from ._axis import WaveplateRotator as WaveplateRotator
from ._counter import CoincidenceCounter as CoincidenceCounter
from ._phase_shifter import PhaseShifter as PhaseShifter
from ._power_meter import PowerMeter as PowerMeter
from ._router import InputRouter as InputRouter
from ._spectrometer import Spectrometer as Spectrometer
from ._tagger import TimeTagger as TimeTagger
