"""The kinds of data, each with its deviance, derivatives, resampling and misfit."""
