from ._json import load_result as load_result
from ._json import save_result as save_result
from ._options import ReadOptions as ReadOptions
