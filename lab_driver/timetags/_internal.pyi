from ._counter import MAX_DISORDER_PS as MAX_DISORDER_PS
from ._counter import whole_ps as whole_ps
from ._streams import count_in_parts as count_in_parts
from ._streams import merged as merged
from ._streams import overlap as overlap
