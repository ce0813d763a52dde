"""Transfer models, which turn parameters into a matrix, and their starts."""
