"""A target's smooth part, penalties and constraints, for chains laid out `[elements, chains]`."""

from torch import Tensor

from ..terms.rounding import subsampled_rows
from .constraints import Constraints
from .layout import Layout
from .target import Target, dense


class Potential:
    def __init__(self, target: Target, layout: Layout) -> None:
        self.target, self.layout, self.compiled = target, layout, target.compiled
        soft = {n: [t for t in terms if not t.constraint] for n, terms in target.terms.items()}
        self.penalties = {name: terms for name, terms in soft.items() if terms}
        self.constraints = Constraints(target.terms, layout)

    @property
    def subsampled_rows(self) -> int:
        """The size of the largest data set from which batches are drawn, or 0."""
        of_terms = (subsampled_rows(term) for terms in self.penalties.values() for term in terms)
        return max([self.target.subsampled_rows, *of_terms])

    def loss(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The smooth part and its gradient."""
        if self.compiled is not None:
            return self.compiled(x)
        if self.target.loss is None:
            return x.new_zeros(x.shape[1]), x.new_zeros(x.shape)
        sites = self.layout.split(x)
        values, grads = self.target.evaluate(sites)
        return values, self.layout.join(dense(grads, sites))

    def sampled_gradient(self, x: Tensor) -> Tensor:
        """The smooth part's gradient or an unbiased estimate; NaN where the loss is not finite."""
        if self.compiled is not None:
            values, gradient = self.compiled(x)
            return gradient if values.isfinite().all() else gradient + (0 * values).to(x.dtype)
        sites = self.layout.split(x)
        return self.layout.join(dense(self.target.gradient(sites), sites))
