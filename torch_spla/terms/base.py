"""`ProxTerm`, the interface of a nonsmooth term, and the base classes of the built-in terms."""

import copy
from collections.abc import Callable, Iterable
from typing import NamedTuple, TypeVar

import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from .. import arguments
from ..kernels.updates import Shrinkage, Step


class _FiniteDifferences(NamedTuple):
    """Constants of the numerical defaults in `ProxTerm`."""

    precision_iterations: int = 4
    # The prox step that estimates a subgradient is the variance divided by this.
    prox_step_divisor: float = 100
    # Fraction of the velocity over which a reflection is differentiated: small enough to cross few
    # boundaries, and large enough to exceed rounding error.
    velocity_fraction: float = 1 / 64


_DIFFERENCES = _FiniteDifferences()
_Swept = TypeVar("_Swept", bound="SweptTerm")


def map_chains(function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """Apply a function of one chain to each, by `vmap` if it allows that and else in a loop."""
    if len(x) > 1:
        try:
            return torch.func.vmap(function, randomness="different")(x)
        except (RuntimeError, ValueError, TypeError):
            pass  # if the function itself is at fault, the loop raises that again
    return torch.stack([torch.as_tensor(function(chain)) for chain in x.contiguous()])


def log_where_positive(strength: float | Tensor, x: Tensor) -> Tensor:
    """log(strength), or 0 where the strength is 0: a normaliser leaves flat directions out."""
    value = strength + x.new_zeros(())
    return value.where(value > 0, 1).log()


class ProxTerm(nn.Module):
    """A term G of the potential that the sampler handles by its proximal operator:

        prox(x, step) = argmin_z step * g(z, xi) + |z - x|^2 / 2,  where G = E[g(., xi)]

    This is a nonsmooth term of the Stochastic Proximal Langevin Algorithm, SPLA (Salim, Kovalev
    and Richtárik, 2019). A deterministic term has no xi, and g = G.

    A subclass defines `forward` and `prox`, both for one chain. It may also define:

    - `subgradient(x)`, a subgradient of g(., xi), which `Subgradient` uses for a stochastic term.
    - `second_moments(x)` if it is Lipschitz, which `theory.term_constant` uses.
    - `log_normaliser(x)` if it is a prior, which a Pyro `factor` with `normalized=True` uses.

    The other methods have defaults. Those with `chains` in their name take all chains at once, as
    `[chains, *shape]`, and those that end in an underscore work in place.

    Attributes:
        constraint: True for the indicator of a convex set, whose `prox` is the projection.
        split: True for a sum whose `prox` applies the exact prox of each of its parts in turn.
        stochastic: False if `prox` draws no random numbers, so the sampler need not seed torch.
        step_share: factor on the step size that adaptation would choose for a smooth potential.
            It is below 1 because kinks increase the discretisation bias.

    Example:
        >>> import torch
        >>> from torch_spla import ProxTerm
        >>> class PositivePart(ProxTerm):
        ...     def forward(self, x):
        ...         return x.relu().sum()
        ...
        ...     def prox(self, x, step):
        ...         return x - x.clamp(0, step)
        >>> PositivePart().prox(torch.tensor([-1.0, 0.25, 2.0]), 0.5).tolist()
        [-1.0, 0.0, 1.5]
    """

    constraint: bool = False
    split: bool = False
    stochastic: bool = True
    step_share: float = 0.25

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)
        # A subclass that overrides `forward` or `prox` is a different term. The fast paths and
        # closed forms that it would inherit are wrong for it, so they revert to the defaults.
        own = vars(cls)
        stale: list[str] = []
        if "prox" in own and "prox_chains_" not in own:
            stale += ["prox_chains_", "reflect_chains_", "usable_step", "shrinkage"]
            cls.stochastic = own.get("stochastic", True)
        if "forward" in own:
            stale += ["subgradient_chains", "log_normaliser", "precision"]
        if "forward" in own or "prox" in own:
            stale += ["second_moments"]
        for name in stale:
            if name not in own:
                setattr(cls, name, vars(ProxTerm)[name])

    def forward(self, x: Tensor) -> Tensor:
        """Evaluate the term.

        Args:
            x: one chain's tensor.

        Returns:
            The scalar G(x).

        Raises:
            NotImplementedError: if the subclass does not define it.
        """
        raise NotImplementedError(f"{type(self).__name__} must define forward(x)")

    def prox(self, x: Tensor, step: float) -> Tensor:
        """Apply the proximal operator, leaving `x` unchanged.

        Random numbers that it draws with torch come from the sampler's seeded stream.

        Args:
            x: one chain's tensor.
            step: the step size, at least 0.

        Returns:
            argmin_z step * g(z, xi) + |z - x|^2 / 2, as a new tensor.

        Raises:
            NotImplementedError: if the subclass does not define it.
        """
        raise NotImplementedError(f"{type(self).__name__} must define prox(x, step)")

    def check_shape(self, shape: torch.Size) -> None:
        """Check that the term can act on a tensor. The default accepts any shape.

        Args:
            shape: the shape of one chain's tensor.

        Raises:
            ValueError: if the term cannot act on that shape.
        """

    def second_moments(self, x: Tensor) -> Tensor | float:
        """Bound E|subgradient of g(., xi)|^2 over all points shaped like `x`.

        The xi of each part must be independent of other parts', other terms' and other steps'.

        Args:
            x: one chain's tensor.

        Returns:
            The bound, which is the squared Lipschitz constant if nothing is random. A split term
            returns one for each part.

        Raises:
            ValueError: if no bound is known, which is the default.
        """
        raise ValueError("it is not known to be Lipschitz. If it is, define second_moments(x)")

    def log_normaliser(self, x: Tensor) -> Tensor:
        """Compute the log normalising constant of exp(-G), up to an additive constant.

        Args:
            x: one chain's tensor.

        Returns:
            The log of the integral over tensors shaped like `x`, leaving out the directions along
            which G is flat.

        Raises:
            NotImplementedError: if it has no closed form, which is the default.
        """
        raise NotImplementedError("it has no closed form. If it has one, define log_normaliser(x)")

    def follow(self, x: Tensor) -> None:
        """Move the term's buffers to the device of `x`, so that no step has to copy them.

        Args:
            x: a tensor that the term will act on.
        """
        self.to(x.device, torch.float32 if x.device.type == "mps" else None)

    def shrinkage(self, x: Tensor) -> Shrinkage | None:
        """Express the term as an elastic net, which the update kernel can fuse with the noise.

        Args:
            x: a tensor that the term acts on, for its dtype and device.

        Returns:
            The coefficients, or None if the term has no such form.
        """
        return None

    def precision(self, x: Tensor) -> Step:
        """Estimate the inverse variance of each element under exp(-G) alone.

        The default estimates the Fisher information, the mean squared gradient. It iterates to a
        fixed point, since the gradient must be probed at the scale that is being estimated.

        Args:
            x: the chains, `[chains, *shape]`.

        Returns:
            A number, or a tensor that broadcasts to one chain. The default for a constraint is 0.
        """
        if self.constraint:
            return 0.0
        sd, generator = x.new_ones(()), torch.Generator().manual_seed(0)
        for _ in range(_DIFFERENCES.precision_iterations):
            noise = torch.randn(x.shape[1:], generator=generator, device="cpu").to(x)
            gradient = self.subgradient_chains(x[:1] + sd * noise)
            if gradient.isnan().any():  # no autograd: use the Moreau envelope's gradient
                point, step = x[:1] + sd * noise, float(sd) ** 2 / _DIFFERENCES.prox_step_divisor
                self.prox_chains_(moved := point.clone(), step)
                gradient = (point - moved) / step
            mean_square = gradient.square().mean()
            sd = (sd * mean_square.rsqrt()).sqrt().where(mean_square > 0, sd)
        return float(mean_square)

    def usable_step(self, step: Tensor) -> Step:
        """Reduce elementwise step sizes to a form that `prox_chains_` supports.

        Args:
            step: a step size for each element of one chain.

        Returns:
            The largest supported step sizes that do not exceed `step`. By default, its minimum.
        """
        return float(step.min())

    def prox_chains_(self, x: Tensor, step: Step) -> None:
        """Apply the prox to each chain, in place.

        Args:
            x: the chains, `[chains, *shape]`.
            step: a number, or what `usable_step` returned.

        Raises:
            ValueError: if `prox` returns another shape than it was given.
        """
        size = float(step)
        moved = map_chains(lambda chain: self.prox(chain, size), x)
        if moved.shape != x.shape:
            raise ValueError(
                f"{type(self).__name__}.prox returned shape {tuple(moved.shape[1:])} "
                f"for a tensor of shape {tuple(x.shape[1:])}"
            )
        x.copy_(moved)

    def subgradient_chains(self, x: Tensor) -> Tensor:
        """Compute a subgradient of G at each chain, by default with autograd.

        Args:
            x: the chains, `[chains, *shape]`.

        Returns:
            The subgradient or an unbiased estimate of it, shaped like `x`. NaN where unknown.
        """
        if not self.constraint:
            with torch.enable_grad():
                leaf = x.detach().requires_grad_()
                try:
                    return torch.autograd.grad(map_chains(self, leaf).sum(), leaf)[0]
                except RuntimeError:
                    pass  # the value is not differentiable by autograd
        return torch.full_like(x, torch.nan)

    def sampled_subgradient_chains(self, x: Tensor) -> Tensor:
        """Compute a subgradient of g(., xi) at each chain, drawing xi as `prox` would.

        Args:
            x: the chains, `[chains, *shape]`.

        Returns:
            The subgradient, shaped like `x`.
        """
        if hasattr(self, "subgradient"):
            return map_chains(self.subgradient, x)  # type: ignore[arg-type]
        return self.subgradient_chains(x)

    def reflect_chains_(self, x: Tensor, velocity: Tensor | None, step: Step) -> None:
        """Reflect the chains that violate a constraint back into its set, in place.

        The default maps x to 2 * projection(x) - x. Unadjusted samplers use this; HMC needs the
        reversible reflections of `reflective_hmc`.

        Args:
            x: the chains, `[chains, *shape]`.
            velocity: shaped like `x` and reflected with it, or None without momentum.
            step: a number, or what `usable_step` returned.
        """

        def residual(point: Tensor) -> Tensor:
            inside = point.clone()
            self.prox_chains_(inside, step)
            return point - inside

        excess = residual(x)
        if velocity is not None:
            # The Jacobian of the reflection, applied to the velocity by a finite difference. Each
            # face that was crossed then reverses its own component.
            fraction = _DIFFERENCES.velocity_fraction
            change = residual(x + fraction * velocity) - excess
            velocity.sub_(change, alpha=2 / fraction)
        x.sub_(excess, alpha=2)
        self.prox_chains_(x, step)  # the reflected point can lie past the far side of a thin set

    def reversed(self) -> "ProxTerm":
        """Reverse the order in which a split term applies its parts.

        Returns:
            A term that shares this one's buffers. By default, this term itself.
        """
        return self


class ChainTerm(ProxTerm):
    """Base of the built-in terms, which define `prox_chains_` and inherit `prox`."""

    stochastic = False

    def prox_chains_(self, x: Tensor, step: Step) -> None:
        raise NotImplementedError

    def keep(self, name: str, value: Tensor) -> None:
        """Store a setting: as a float if it is one plain number, and otherwise as a buffer.

        A tensor that autograd or `vmap` tracks stays a tensor, as it may be a Pyro latent variable.

        Args:
            name: the attribute to set.
            value: the validated setting.
        """
        if value.dim() == 0 and not value.requires_grad and arguments.has_values(value):
            setattr(self, name, float(value))
        else:
            self.register_buffer(name, value, persistent=False)

    def keep_number(self, name: str, value: ArrayLike, *, positive: bool = False) -> None:
        """Validate and `keep` a setting that must be one number, at least 0.

        Args:
            name: the attribute to set, and the argument that errors name.
            value: what the user passed.
            positive: whether to refuse 0.

        Raises:
            ValueError: if it is not one finite number in that range.
        """
        number = arguments.weights(name, value, positive=positive)
        if number.numel() != 1:
            raise ValueError(f"{name} must be one number, got shape {list(number.shape)}")
        self.keep(name, number.reshape(()))

    def setting(self, name: str, x: Tensor) -> float | Tensor:
        """Read a setting that `keep` stored.

        Args:
            name: its attribute.
            x: the tensor that it will be combined with.

        Returns:
            A float, or a tensor with the dtype and device of `x`.
        """
        value = getattr(self, name)
        return self.beside(name, x).to(x.dtype) if isinstance(value, Tensor) else value

    def _seminorm_log_normaliser(self, x: Tensor, rank: int | Tensor) -> Tensor:
        """The log normaliser of lam times a seminorm that grows along `rank` dimensions."""
        return -(rank * log_where_positive(self.setting("lam", x), x)).sum()

    def beside(self, name: str, x: Tensor) -> Tensor:
        """Read a buffer on the device of `x`, moving it there permanently on first use.

        Args:
            name: its attribute.
            x: the tensor that it will be combined with.

        Returns:
            The buffer. A move also casts floats to the dtype of `x`, as a device may lack float64.
        """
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

    def __init_subclass__(cls, **options: object) -> None:
        # Kept under a second name, so that a subclass's own `prox` can call `super().prox`.
        if "prox_chains_" in vars(cls):
            cls._own_prox_chains_ = cls.prox_chains_
        super().__init_subclass__(**options)

    _own_prox_chains_ = prox_chains_


class SweptTerm(ChainTerm):
    """A sum whose prox sweeps over its parts, applying the exact prox of each in turn."""

    split = True
    _back: bool  # whether the sweep runs backwards

    def __init__(self) -> None:
        super().__init__()
        self._back = False

    def reversed(self: _Swept) -> _Swept:
        twin = copy.copy(self)
        twin._back = not self._back
        return twin


def require_term(term: object) -> ProxTerm:
    """Return `term`, or raise TypeError if it is not a `ProxTerm`."""
    if not isinstance(term, ProxTerm):
        raise TypeError(f"a term must be an instance of ProxTerm, got {term!r}")
    return term


def require_fit(term: ProxTerm, name: str, shape: torch.Size) -> ProxTerm:
    """Return `term`, or raise a ValueError that names the site on which it cannot act."""
    try:
        term.check_shape(shape)
    except ValueError as error:
        raise ValueError(f"{type(term).__name__} cannot act on {name!r}: {error}") from None
    return term


def term_list(terms: ProxTerm | Iterable[ProxTerm] | None) -> list[ProxTerm]:
    """One term, several or None, as a list."""
    if terms is None:
        return []
    if isinstance(terms, ProxTerm) or not isinstance(terms, Iterable):
        return [require_term(terms)]
    return [require_term(term) for term in terms]
