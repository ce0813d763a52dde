from ._drivers import SimulatedPath as SimulatedPath
from ._drivers import SimulatedPlacement as SimulatedPlacement
from ._power_meter import SimulatedMeterSwitch as SimulatedMeterSwitch
from ._power_meter import SimulatedPowerMeter as SimulatedPowerMeter
from ._programmable import ProgrammableInterferometer as ProgrammableInterferometer
from ._table import SimulationSettings as SimulationSettings
