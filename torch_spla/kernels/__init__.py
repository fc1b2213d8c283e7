"""The only package that knows about Numba or devices.

`edges`, `rows`, `trend` and `updates` choose a backend for a tensor. `torch/` and `cpu/` are the backends,
and `interface` says what each provides.
"""
