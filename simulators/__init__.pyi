from ._drivers import SimulatedAxis as SimulatedAxis
from ._drivers import SimulatedCounter as SimulatedCounter
from ._drivers import SimulatedRouter as SimulatedRouter
from ._drivers import SimulatedSpectrometer as SimulatedSpectrometer
from ._drivers import SimulatedStage as SimulatedStage
from ._ideal_counts import simulate_counts as simulate_counts
from ._table import OpticalTable as OpticalTable
