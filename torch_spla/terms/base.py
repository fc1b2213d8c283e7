"""The contract of a nonsmooth term."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor, nn

from .. import arguments
from ..kernels.updates import Shrinkage, Step

_PROBES = 4
_NUDGE = 1 / 64  # of a velocity: short enough to cross few walls, long enough to beat rounding


def map_chains(function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """Apply a function of one chain to each, by `vmap` if it allows that and else in a loop."""
    if len(x) > 1:
        try:
            return torch.func.vmap(function, randomness="different")(x)
        except (RuntimeError, ValueError, TypeError):
            pass  # if the function itself is at fault, the loop raises that again
    return torch.stack([torch.as_tensor(function(chain)) for chain in x.contiguous()])


def log_where_positive(strength: Any, x: Tensor) -> Tensor:
    """0 for a strength of 0, which leaves a flat direction."""
    strength = strength + x.new_zeros(())
    return strength.where(strength > 0, 1).log()


class ProxTerm(nn.Module):
    """A term G of the potential that the sampler handles by its proximal operator.

    A subclass defines two methods, both for one chain:

    - `forward(x)`: the value G(x), a scalar.
    - `prox(x, step)`: argmin_z step * g(z, xi) + |z - x|^2 / 2 as a new tensor, where the mean of
      g(., xi) over xi is G. Whatever it draws with torch comes from the sampler's seeded stream.

    The indicator of a convex set also sets `constraint = True`; its `prox` is the projection.
    A sum whose `prox` applies the exact prox of each of its parts in turn sets `split = True`.
    A stochastic term may define `subgradient(x)`, one of g(., xi), for `Subgradient` to use.
    A Lipschitz term may define `second_moments(x)`, for `theory.term_constant` to use.
    A prior may define `log_normaliser(x)`, for a Pyro `factor` with `normalized=True` to use.
    The other methods serve many chains at once, on a leading dimension, and have defaults.
    """

    constraint: bool = False
    split: bool = False
    stochastic: bool = True  # False spares the sampler seeding torch's generator around `prox`
    step_share: float = 0.25  # of the step that tuning gives a smooth potential: kinks bias it

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        # Who overrides a built-in term's two methods must not be bypassed by its fast paths.
        own = vars(cls)
        if "prox" in own and "prox_chains_" not in own:
            for name in ("prox_chains_", "reflect_chains_", "usable_step", "shrinkage"):
                if name not in own:
                    setattr(cls, name, vars(ProxTerm)[name])
            cls.stochastic = own.get("stochastic", True)
        if "forward" in own and "subgradient_chains" not in own:
            cls.subgradient_chains = ProxTerm.subgradient_chains  # type: ignore[method-assign]
        for name in ("log_normaliser", "precision"):
            if "forward" in own and name not in own:
                setattr(cls, name, vars(ProxTerm)[name])
        if ("forward" in own or "prox" in own) and "second_moments" not in own:
            cls.second_moments = ProxTerm.second_moments  # type: ignore[method-assign]

    def forward(self, x: Tensor) -> Tensor:
        raise NotImplementedError(f"{type(self).__name__} must define forward(x)")

    def prox(self, x: Tensor, step: float) -> Tensor:
        raise NotImplementedError(f"{type(self).__name__} must define prox(x, step)")

    def check_shape(self, shape: torch.Size) -> None:
        """Raise ValueError if the term cannot act on a tensor of this shape."""

    def second_moments(self, x: Tensor) -> Tensor | float:
        """A bound on E|subgradient of g(., xi)|^2 over all points shaped like `x`.

        That is the squared Lipschitz constant if nothing is random. A split term gives one for
        each part. The parts' xi must be independent, of other terms' and from step to step too.
        """
        raise ValueError("it is not known to be Lipschitz. If it is, define second_moments(x)")

    def log_normaliser(self, x: Tensor) -> Tensor:
        """log of the integral of exp(-G) over tensors shaped like `x`, up to a constant.

        Directions along which G is flat are left out.
        """
        raise NotImplementedError("it has no closed form. If it has one, define log_normaliser(x)")

    def follow(self, x: Tensor) -> None:
        """Move the term's buffers to the device of `x`, so that no step has to copy them."""
        self.to(x.device, torch.float32 if x.device.type == "mps" else None)

    def shrinkage(self, x: Tensor) -> Shrinkage | None:
        """The term in a form that can join the pass that adds the noise, if it has one."""
        return None

    def precision(self, x: Tensor) -> Step:
        """Roughly one over the variance that the term alone gives each element of the chains `x`.

        At its own law that is the mean square of its slope, which is probed at that scale.
        """
        if self.constraint:
            return 0.0
        spread, generator = x.new_ones(()), torch.Generator().manual_seed(0)
        for _ in range(_PROBES):
            noise = torch.randn(x.shape[1:], generator=generator, device="cpu").to(x)
            slope = self.subgradient_chains(x[:1] + spread * noise)
            if slope.isnan().any():  # autograd cannot tell, but the prox can
                point, step = x[:1] + spread * noise, float(spread) ** 2 / 100
                self.prox_chains_(moved := point.clone(), step)
                slope = (point - moved) / step
            found = slope.square().mean()
            spread = (spread * found.rsqrt()).sqrt().where(found > 0, spread)
        return float(found)

    def usable_step(self, step: Tensor) -> Step:
        """The largest step sizes under `step`, one per element, that `prox_chains_` can take."""
        return float(step.min())

    def prox_chains_(self, x: Tensor, step: Step) -> None:
        """The prox of each chain, in place. `step` is a number, or came from `usable_step`."""
        size = float(step)
        moved = map_chains(lambda chain: self.prox(chain, size), x)
        if moved.shape != x.shape:
            raise ValueError(
                f"{type(self).__name__}.prox returned shape {tuple(moved.shape[1:])} "
                f"for a tensor of shape {tuple(x.shape[1:])}"
            )
        x.copy_(moved)

    def subgradient_chains(self, x: Tensor) -> Tensor:
        """A subgradient of G at each chain, or an unbiased estimate of one; NaN where unknown."""
        if not self.constraint:
            with torch.enable_grad():
                leaf = x.detach().requires_grad_()
                try:
                    return torch.autograd.grad(map_chains(self, leaf).sum(), leaf)[0]
                except RuntimeError:
                    pass  # the value is not differentiable by autograd
        return torch.full_like(x, torch.nan)

    def sampled_subgradient_chains(self, x: Tensor) -> Tensor:
        """A subgradient of g(., xi) at each chain, xi being drawn as `prox` would draw it."""
        if hasattr(self, "subgradient"):
            return map_chains(self.subgradient, x)  # type: ignore[arg-type]
        return self.subgradient_chains(x)

    def reflect_chains_(self, x: Tensor, velocity: Tensor | None, step: Step) -> None:
        """For a constraint: mirror each chain that is outside into the set, with its velocity."""

        def outward(point: Tensor) -> Tensor:
            inside = point.clone()
            self.prox_chains_(inside, step)
            return point - inside

        beyond = outward(x)
        if velocity is not None:
            # The mirror's derivative, so that each wall that was crossed turns its own part.
            turn = outward(x + _NUDGE * velocity) - beyond
            velocity.sub_(turn, alpha=2 / _NUDGE)
        x.sub_(beyond, alpha=2)
        self.prox_chains_(x, step)  # a mirror image can overshoot a thin set

    def reversed(self) -> "ProxTerm":
        """The same term with its parts, if it has any, applied in the opposite order."""
        return self


class ChainTerm(ProxTerm):
    """A built-in term: it defines `prox_chains_`, and `prox` follows from that."""

    stochastic = False

    def prox_chains_(self, x: Tensor, step: Step) -> None:
        raise NotImplementedError

    def keep(self, name: str, value: Tensor) -> None:
        """Hold a setting: as a float if it is one plain number, and else as a buffer.

        A tensor that autograd or `vmap` follows stays one: it may be a Pyro model's latent.
        """
        if value.dim() == 0 and not value.requires_grad and arguments.has_values(value):
            setattr(self, name, float(value))
        else:
            self.register_buffer(name, value, persistent=False)

    def keep_number(self, name: str, value: Any, *, positive: bool = False) -> None:
        """Check and `keep` a setting that is one number, at least 0 or above 0."""
        number = arguments.weights(name, value, positive=positive)
        if number.numel() != 1:
            raise ValueError(f"{name} must be one number, got shape {list(number.shape)}")
        self.keep(name, number.reshape(()))

    def setting(self, name: str, x: Tensor) -> Any:
        """What `keep` holds, in the dtype of `x`, and moved for good to its device."""
        value = getattr(self, name)
        return self.beside(name, x).to(x.dtype) if isinstance(value, Tensor) else value

    def _homogeneous(self, x: Tensor, dimensions: Any) -> Tensor:
        """The log normaliser of lam times a seminorm that is flat in all but `dimensions`."""
        return -(dimensions * log_where_positive(self.setting("lam", x), x)).sum()

    def beside(self, name: str, x: Tensor) -> Tensor:
        """A buffer, moved for good to the device of `x`, which may lack the buffer's precision."""
        value = getattr(self, name)
        if value.device != x.device:
            dtype = x.dtype if value.is_floating_point() else value.dtype
            value = self._buffers[name] = value.to(dtype).to(x.device)
        return value

    def prox(self, x: Tensor, step: float) -> Tensor:
        self.check_shape(x.shape)
        size = arguments.number("step", step)
        moved = x.detach().clone()
        with torch.no_grad():
            self._own_prox_chains_(moved[None], size)
        return moved

    def __init_subclass__(cls, **options: Any) -> None:
        # Kept under a second name, so that a subclass's own `prox` can call `super().prox`.
        if "prox_chains_" in vars(cls):
            cls._own_prox_chains_ = cls.prox_chains_
        super().__init_subclass__(**options)

    _own_prox_chains_ = prox_chains_


def require_term(term: Any) -> ProxTerm:
    if not isinstance(term, ProxTerm):
        raise TypeError(f"a term must be an instance of ProxTerm, got {term!r}")
    return term


def require_fit(term: ProxTerm, name: str, shape: torch.Size) -> ProxTerm:
    try:
        term.check_shape(shape)
    except ValueError as error:
        raise ValueError(f"{type(term).__name__} cannot act on {name!r}: {error}") from None
    return term


def term_list(terms: Any) -> list[ProxTerm]:
    """One term, several or None, as a list."""
    if terms is None:
        return []
    several = isinstance(terms, Iterable) and not isinstance(terms, ProxTerm)
    return [require_term(term) for term in (terms if several else [terms])]
