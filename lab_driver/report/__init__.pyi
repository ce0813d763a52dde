from ._circuit import draw_circuit as draw_circuit
from ._html import write_report as write_report
from ._progress import draw_progress as draw_progress
