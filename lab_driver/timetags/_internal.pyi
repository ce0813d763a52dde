from ._counter import MAX_DISORDER_PS as MAX_DISORDER_PS
from ._counter import whole_ps as whole_ps
from ._tally import total as total
