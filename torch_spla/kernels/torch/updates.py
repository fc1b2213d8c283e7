"""The elementwise part of a Langevin step, with noise from the device's own generator."""

from torch import Tensor

from ..operands import NO_SHRINKAGE, Rule, Shrinkage, Step
from ..randomness import Key, device_normal
from .baoab import baoab_

NOISE = -1  # the `purpose` with which `Key.derive` seeds a device's generator


def descend_(x: Tensor, grad: Tensor | None, rule: Rule) -> Tensor:
    """x <- x - lr * grad. The gradient may be sparse."""
    if grad is None:
        return x
    if isinstance(rule.lr, Tensor):
        return x.addcmul_(grad, rule.lr, value=-rule.grad_scale)
    return x.add_(grad, alpha=-rule.lr * rule.grad_scale)


def descended(x: Tensor, grad: Tensor | None, rule: Rule) -> Tensor:
    """`descend_` on a copy, in one operation where that keeps the layout."""
    if grad is None or grad.is_sparse or isinstance(rule.lr, Tensor):
        return descend_(x.clone(), grad, rule)
    return x.add(grad, alpha=-rule.lr * rule.grad_scale)


def shrink_(x: Tensor, threshold: Step) -> Tensor:
    """Soft thresholding, the prox of the L1 norm."""
    return x.sub_(x.clamp(-threshold, threshold))  # type: ignore[arg-type]


def _prox_(x: Tensor, prior: Shrinkage, step: Step) -> None:
    l1, l2, center = prior
    if is_shifted := isinstance(center, Tensor) or center != 0:
        x.sub_(center)
    if l1:
        shrink_(x, step * l1)
    if l2:
        x.div_(1 + step * l2)
    if is_shifted:
        x.add_(center)


def update_with_noise_(
    x: Tensor,
    noise: Tensor,
    rule: Rule,
    grad: Tensor | None = None,
    prior: Shrinkage = NO_SHRINKAGE,
    velocity: Tensor | None = None,
    proposal: Tensor | None = None,
) -> None:
    """`update_` in plain torch, for given standard normal `noise`, which it overwrites."""
    lr, momentum, temperature, _ = rule
    if velocity is None or momentum is None:
        descend_(x, grad, rule).add_(noise.mul_((2 * temperature * lr) ** 0.5))
        _prox_(x, prior, lr)
        return
    if proposal is None:
        proposal = descend_(x.clone(), grad, rule)
    _prox_(proposal, prior, lr)
    noise.mul_(((1 - momentum**2) * (lr * temperature / 2)) ** 0.5)
    x.add_(baoab_(velocity, x - proposal, momentum, noise))


def update_(
    x: Tensor,
    key: Key,
    rule: Rule,
    grad: Tensor | None,
    prior: Shrinkage,
    velocity: Tensor | None,
    proposal: Tensor | None,
) -> bool:
    update_with_noise_(x, normal_like(x, key), rule, grad, prior, velocity, proposal)
    return True


def normal_like(x: Tensor, key: Key) -> Tensor:
    return device_normal(x, key.derive(NOISE))
