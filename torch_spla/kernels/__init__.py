"""The numerical kernels. No other package depends on Numba or Triton.

`edges`, `rows` and `updates` dispatch an operation to the backend that suits a tensor, which
`backend` selects. The backends are the folders `torch/`, `cpu/` (Numba) and `triton/`, and
`interface` lists what each provides. `torch/` is the reference for the other two.
"""
