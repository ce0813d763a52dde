from ._attendant import Attendant as Attendant
from ._axis import FS_PER_MM as FS_PER_MM
from ._worker import named as named
