from ._chip import write_chip_report as write_chip_report
from ._circuit import draw_circuit as draw_circuit
from ._html import write_report as write_report
from ._landscape import draw_comparison as draw_comparison
from ._landscape import draw_landscape as draw_landscape
