"""The samplers' Numba kernels. Parameters are one flat vector, and `priors` has a row for each of its entries."""
