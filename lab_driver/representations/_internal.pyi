from ._symmetric_group import Partition as Partition
from ._symmetric_group import as_partition as as_partition
