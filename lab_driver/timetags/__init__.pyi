from ._counter import PatternCounter as PatternCounter
from ._counter import count_patterns as count_patterns
from ._delays import Alignment as Alignment
from ._delays import accidentals as accidentals
from ._delays import delay_histogram as delay_histogram
from ._delays import find_delays as find_delays
from ._tally import Tally as Tally
