"""Which maximum is the highest, which flaws the data call for, and whether the model fits."""
