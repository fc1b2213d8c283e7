"""The elementwise part of both update rules, with noise from the device's own generator."""

from torch import Tensor

from ..operands import Rule, Step
from ..randomness import Key, device_normal

NOISE = -1  # the purpose for which a key gives a device generator's seed


def descend_(x: Tensor, grad: Tensor | None, rule: Rule) -> Tensor:
    """x <- x - lr * grad. The gradient may be sparse."""
    if grad is None:
        return x
    if isinstance(rule.lr, Tensor):
        return x.addcmul_(grad, rule.lr, value=-rule.grad_scale)
    return x.add_(grad, alpha=-rule.lr * rule.grad_scale)


def shrink_(x: Tensor, threshold: Step) -> Tensor:
    """The soft threshold."""
    return x.sub_(x.clamp(-threshold, threshold))  # type: ignore[arg-type]


def update_with_noise_(
    x: Tensor,
    noise: Tensor,
    rule: Rule,
    grad: Tensor | None = None,
    l1: float = 0.0,
    velocity: Tensor | None = None,
    proposal: Tensor | None = None,
) -> None:
    """`update_` in plain torch, for given standard normal `noise`, which it overwrites."""
    lr, momentum, temperature, _ = rule
    if velocity is None or momentum is None:
        descend_(x, grad, rule).add_(noise.mul_((2 * temperature * lr) ** 0.5))
        if l1:
            shrink_(x, lr * l1)
        return
    if proposal is None:
        proposal = descend_(x.clone(), grad, rule)
    if l1:
        shrink_(proposal, lr * l1)
    kicked = velocity + (proposal - x)
    noise.mul_(((1 - momentum**2) * (lr * temperature / 2)) ** 0.5)
    velocity.copy_(kicked * momentum + noise)
    x.add_(kicked + velocity)


def update_(
    x: Tensor,
    key: Key,
    rule: Rule,
    grad: Tensor | None,
    l1: float,
    velocity: Tensor | None,
    proposal: Tensor | None,
) -> bool:
    update_with_noise_(x, normal_like(x, key), rule, grad, l1, velocity, proposal)
    return True


def normal_like(x: Tensor, key: Key) -> Tensor:
    return device_normal(x, key.derive(NOISE))
