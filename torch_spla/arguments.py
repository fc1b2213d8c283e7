"""Validation of users' arguments. An error names the argument and the cause.

The converters accept any value, and return it in a standard type.
"""

import math
import operator
from typing import Any

import numpy as np
import torch
from torch import Tensor


def number(name: str, value: Any, *, positive: bool = False) -> float:
    """A finite float that is at least 0, or above 0 if `positive`."""
    try:
        if isinstance(value, str | bytes | bool):
            raise TypeError
        result = float(value)
    except (TypeError, ValueError, RuntimeError):
        raise TypeError(f"{name} must be one number, got {value!r}") from None
    if not math.isfinite(result) or result < 0 or (positive and result == 0):
        raise ValueError(f"{name} must be finite and {'>' if positive else '>='} 0, got {result}")
    return result


def count(name: str, value: Any, minimum: int = 1) -> int:
    """An integer that is at least `minimum`."""
    try:
        if isinstance(value, bool):
            raise TypeError
        result = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be an integer, got {value!r}") from None
    if result < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {result}")
    return result


def momentum(value: object) -> float | None:
    """None, or a float in [0, 1)."""
    if value is None:
        return None
    result = number("momentum", value)
    if result >= 1:
        raise ValueError(f"momentum must be None or in [0, 1), got {result}")
    return result


def seed(value: object) -> int:
    """The given seed, or one from torch's global generator for None."""
    if value is None:
        return int(torch.randint(2**62, (), device="cpu"))
    result = count("seed", value, 0)
    if result >= 2**64:
        raise ValueError(f"seed must be below 2**64, got {result}")
    return result % 2**63


def real_tensor(name: str, value: Any) -> Tensor:
    """A floating-point tensor. Python numbers become float64, and masked entries NaN."""
    try:
        if np.ma.is_masked(value):
            value = np.where(value.mask, np.nan, value.data)
        result = value if isinstance(value, Tensor) else torch.from_numpy(np.array(value))
    except (TypeError, ValueError):
        raise TypeError(f"{name} must be a number or an array of numbers, got {value!r}") from None
    if result.is_complex():
        raise TypeError(f"{name} must be real, got {result.dtype}")
    if result.is_floating_point():
        return result
    return result.float() if result.is_mps else result.double()


def has_values(tensor: Tensor) -> bool:
    """False on the meta device and inside `vmap`, where Python cannot branch on a value."""
    return not (tensor.is_meta or torch._C._functorch.is_functorch_wrapped_tensor(tensor))


def require(name: str, tensor: Tensor, holds: Tensor, condition: str) -> None:
    """Raise a ValueError that names the first element of `tensor` at which `holds` is False."""
    if has_values(holds) and not holds.all():
        index = tuple((~holds).nonzero()[0].tolist())
        where = f" at index {index[0] if len(index) == 1 else index}" if index else ""
        raise ValueError(f"{name} must be {condition}, got {tensor[index].item()}{where}")


def finite(name: str, value: object) -> Tensor:
    """A floating-point tensor of finite numbers."""
    result = real_tensor(name, value)
    require(name, result, result.isfinite(), "finite")
    return result


def weights(name: str, value: object, *, positive: bool = False) -> Tensor:
    """A tensor of finite numbers that are at least 0, or above 0 if `positive`."""
    result = real_tensor(name, value)
    holds = (result < math.inf) & (result > 0 if positive else result >= 0)
    require(name, result, holds, f"finite and {'>' if positive else '>='} 0")
    return result


def broadcasts_to(name: str, tensor: Tensor, shape: tuple[int, ...]) -> None:
    """Raise a ValueError unless `tensor` broadcasts to a parameter's `shape`."""
    sizes = zip(reversed(tensor.shape), reversed(shape), strict=False)
    if tensor.dim() > len(shape) or any(ours not in (1, theirs) for ours, theirs in sizes):
        raise ValueError(
            f"{name} has shape {tuple(tensor.shape)}, which does not broadcast to the "
            f"parameter's shape {tuple(shape)}"
        )
