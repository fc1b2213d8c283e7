"""Numba kernels on NumPy arrays. Importing this package imports Numba, so it is done on use."""
