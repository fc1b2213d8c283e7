"""Measurements that bound the step size, each from a few extra gradients."""

from collections.abc import Callable

import torch
from torch import Tensor

from ..kernels.backend import is_large_on_cpu
from ..kernels.randomness import Key, seeded
from ..kernels.updates import normal_like
from ..mcmc.chains import Sites
from ..mcmc.integrators import prox_chain_
from ..mcmc.langevin import LangevinParameters
from ..mcmc.target import Target, dense


def random_direction(x: Tensor) -> Tensor:
    """`randn_like`, which is 30 times slower than our kernel when the chains are innermost."""
    if is_large_on_cpu(x):
        return normal_like(x, Key(int(torch.randint(2**62, ())), 0, 0))
    return torch.randn_like(x)


def _chain_norms(vector: Sites) -> Tensor:
    squares = [value[..., None].square().flatten(1).sum(1) for value in vector.values()]
    return torch.stack(squares).sum(0).sqrt()


class CurvatureProbe:
    """Power iteration on each chain's preconditioned Hessian, by finite differences."""

    def __init__(self, target: Target, x: Sites) -> None:
        self.target = target
        self.vector = {name: random_direction(value) for name, value in x.items()}

    def largest(self, x: Sites, preconditioner: Sites, iterations: int) -> Tensor:
        """The largest curvature at each chain. The vector carries over from the last call."""
        seed = int(torch.randint(2**62, ()))
        roots = {name: value.sqrt() for name, value in preconditioner.items()}

        def gradient(at: Sites) -> Sites:
            with seeded(seed, next(iter(x.values())).device):  # the same mini-batch each time
                return dense(self.target.gradient(at), at)

        base, norms = gradient(x), _chain_norms(self.vector)
        for _ in range(iterations):
            # Half an sd: far enough to see a kink as the chain does, and to beat rounding.
            unit = {n: (v.movedim(0, -1) / norms).movedim(-1, 0) for n, v in self.vector.items()}
            unit = {name: v.nan_to_num(0, 0, 0) for name, v in unit.items()}
            try:
                moved = gradient({name: x[name] + roots[name] * unit[name] / 2 for name in x})
            except (ValueError, torch.linalg.LinAlgError):
                moved = base
            for name, vector in self.vector.items():  # in place, to keep the layout of `x`
                vector.copy_(moved[name] - base[name]).mul_(2 * roots[name]).nan_to_num_(0, 0, 0)
            norms = _chain_norms(self.vector)
        for vector in self.vector.values():  # so that a direction that was lost can come back
            vector.add_(random_direction(vector), alpha=0.01 / vector[0].numel() ** 0.5)
        return norms


def gradient_noise(
    target: Target, at: Sites, parameters: LangevinParameters, key_of: Callable[[str], Key]
) -> Sites:
    """The variance that mini-batches, of the loss or of a term, give each element's force."""
    forces = []
    for repeat in range(4):
        force = dense(target.gradient(at), at)
        for name, x in at.items():
            terms = [t for t in parameters.terms[name] if t.stochastic and not t.constraint]
            if terms:
                moved, lr = x.clone(), parameters.step_sizes[name]
                prox_chain_(moved, terms, lr, key_of(name)._replace(stream=-1 - repeat))
                force[name] = force[name] + (x - moved) / lr
        forces.append(force)
        if repeat == 1 and all(torch.equal(force[name], forces[0][name]) for name in force):
            return {name: torch.zeros_like(value[0]) for name, value in force.items()}
    stacked = {name: torch.stack([force[name] for force in forces]) for name in at}
    return {name: values.var(0).nanmean(0).nan_to_num() for name, values in stacked.items()}
