"""The gradient of a module's loss for several chains, whose tensors are `[chains, ...]`."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn
from torch.utils import _pytree as pytree

from ..mcmc.chains import Sites, require_scalar
from .batches import Batch, ChainBatches
from .slots import Slots

BatchLoss = Callable[[nn.Module, Batch], Tensor]
Gradients = Sequence[Tensor | None]  # in the order of the sites

# The most parameters a chain may have for `vmap` to be used. Beyond them, the operations of a
# single chain already keep the device busy.
_MAX_VMAP_SIZE_CPU, _MAX_VMAP_SIZE_GPU = 2**17, 2**24


def _suits_vmap(module: nn.Module, x: Sites) -> bool:
    first, size = next(iter(x.values())), sum(value[0].numel() for value in x.values())
    limit = _MAX_VMAP_SIZE_GPU
    if first.is_cpu:
        has_convolutions = any(isinstance(m, nn.modules.conv._ConvNd) for m in module.modules())
        limit = 0 if has_convolutions else _MAX_VMAP_SIZE_CPU
    return len(first) > 1 and size <= limit


class ModuleGradients:
    """Evaluates all chains at once by `vmap` where that pays and works, and else in a loop."""

    def __init__(self, module: nn.Module, loss: BatchLoss, x: Sites) -> None:
        self._module, self._batch_loss, self._slots = module, loss, Slots(module)
        self.uses_vmap = _suits_vmap(module, x)

    def __call__(self, x: Sites, unsampled: Sites, data: ChainBatches) -> Gradients:
        """The gradients at `x`. `unsampled` has each chain's buffers and frozen parameters."""
        if self.uses_vmap:
            try:
                return self._by_vmap(x, unsampled, data)
            except (RuntimeError, TypeError, ValueError):
                self.uses_vmap = False  # if the loss itself is at fault, the loop raises it again
        return self._by_loop(x, unsampled, data)

    def _loss(self, x: Sites, unsampled: Sites, batch: Batch) -> Tensor:
        """Of one chain."""
        values = dict(unsampled)
        for name, value in x.items():
            p = self._slots.originals[name]
            value = value.to(p.dtype.to_real())
            values[name] = torch.view_as_complex(value) if p.is_complex() else value
        with self._slots.filled(values):
            return require_scalar(self._batch_loss(self._module, batch))

    def _by_vmap(self, x: Sites, unsampled: Sites, data: ChainBatches) -> Gradients:
        leaves, specs = zip(*map(pytree.tree_flatten, data.batches), strict=True)
        stacked = pytree.tree_unflatten(map(torch.stack, zip(*leaves, strict=True)), specs[0])
        losses = torch.func.vmap(self._loss, randomness="different")
        return _autograd(lambda at: losses(at, unsampled, stacked).sum() * data.weight, x)

    def _by_loop(self, x: Sites, unsampled: Sites, data: ChainBatches) -> Gradients:
        def of_chain(chain: int) -> Gradients:
            own_x, own_unsampled = (
                {name: value[chain] for name, value in sites.items()} for sites in (x, unsampled)
            )
            batch = data.batches[chain]
            return _autograd(lambda at: self._loss(at, own_unsampled, batch) * data.weight, own_x)

        if len(data.batches) == 1:
            return [None if grad is None else grad.to_dense()[None] for grad in of_chain(0)]
        grads = [torch.zeros_like(value) for value in x.values()]
        for chain in range(len(data.batches)):
            for stacked, grad in zip(grads, of_chain(chain), strict=True):
                if grad is not None:
                    stacked[chain] = grad.to_dense()
        return grads


def _autograd(loss: Callable[[Sites], Tensor], x: Sites) -> Gradients:
    leaves = {name: value.detach().requires_grad_() for name, value in x.items()}
    with torch.enable_grad():
        value = loss(leaves)
        if not value.requires_grad:
            raise ValueError("loss must use the net that it is given, and keep the gradient")
        return torch.autograd.grad(value, list(leaves.values()), allow_unused=True)
