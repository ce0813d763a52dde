"""The machinery of a fit: parameters, the likelihood, its information, and the optimizer."""
