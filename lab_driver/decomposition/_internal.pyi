from ._target import NEGLIGIBLE_DISTANCE as NEGLIGIBLE_DISTANCE
from ._target import UNITARY_TOLERANCE as UNITARY_TOLERANCE
from ._target import as_unitary as as_unitary
from ._target import describe_move as describe_move
from ._target import unitary_of as unitary_of
