"""Stationary kernels, their spectral densities, sums and products."""
