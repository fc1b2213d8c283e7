"""The only package that knows about Numba or devices."""
