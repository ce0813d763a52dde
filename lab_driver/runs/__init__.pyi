from ._figure import LiveFigure as LiveFigure
from ._live import LiveAnalysis as LiveAnalysis
from ._load import load_measurements as load_measurements
from ._recording import Recording as Recording
from ._store import RunStore as RunStore
from ._store import read_documents as read_documents
from ._three_photon import compare_three_folds as compare_three_folds
from ._tiled import send_to_tiled as send_to_tiled
