"""The only package that knows about Numba or devices.

`edges`, `rows`, `trend` and `updates` choose a backend for a tensor. The backends are the folders,
and `interface` says what each provides.
"""
