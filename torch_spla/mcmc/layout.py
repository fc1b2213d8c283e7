"""All the sites as one matrix `[elements, chains]`."""

import itertools

import numpy as np
import torch
from torch import Tensor

from .chains import Sites


class Layout:
    def __init__(self, x: Sites) -> None:
        self.shapes = {name: value.shape[1:] for name, value in x.items()}
        self.dtypes = {name: value.dtype for name, value in x.items()}
        self.dtype = max(self.dtypes.values(), key=lambda dtype: dtype.itemsize)
        ends = list(itertools.accumulate((s.numel() for s in self.shapes.values()), initial=0))
        self.rows = dict(zip(x, map(slice, ends, ends[1:]), strict=True))
        self.size = ends[-1]

    def view(self, flat: Tensor, name: str) -> Tensor:
        """One site as `[chains, ...]`, in the memory of `flat`."""
        return flat[self.rows[name]].T.view(-1, *self.shapes[name])

    def element(self, vector: Tensor, name: str) -> Tensor:
        """One site's part of a vector `[elements]`."""
        return vector[self.rows[name]].view(self.shapes[name])

    def split(self, flat: Tensor) -> Sites:
        return {name: self.view(flat, name).to(dtype) for name, dtype in self.dtypes.items()}

    def join(self, x: Sites) -> Tensor:
        return torch.cat([x[n].reshape(len(x[n]), -1).T.to(self.dtype) for n in self.rows])

    def site_of(self, row: int) -> str:
        return next(name for name, rows in self.rows.items() if row < rows.stop)

    def name_of(self, row: int) -> str:
        """An element as a user would index it, such as `w[3]`."""
        name = self.site_of(row)
        index = np.unravel_index(row - self.rows[name].start, self.shapes[name])
        return f"{name}[{', '.join(map(str, index))}]" if index else name
