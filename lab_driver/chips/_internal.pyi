from ._chip import nominal_chip as nominal_chip
from ._course import Course as Course
from ._layout import SCHEMES as SCHEMES
from ._readings import UNITS as UNITS
from ._search import Search as Search
from ._settings import find_settings as find_settings
