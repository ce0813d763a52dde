from ._comparison import Comparison as Comparison
from ._distribution import distribution as distribution
from ._distribution import probability as probability
from ._gram import gram_matrix as gram_matrix
from ._immanant import immanant as immanant
from ._permanent import permanent as permanent
from ._symmetry import symmetry_parts as symmetry_parts
from ._symmetry import three_photon_rate as three_photon_rate
