"""The corollaries of Theorem 1 in Salim, Kovalev and Richtarik (2019), as bounds and as plans."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from .. import arguments


class Plan(NamedTuple):
    """A run that reaches a wanted bound.

    Attributes:
        lr: the step size.
        steps: the number of steps.

    Example:
        >>> from torch_spla.theory import Guarantees
        >>> Guarantees(d=1, L=1.0, C=2.0, initial_w2=1.0).kl_plan(epsilon=0.5)
        Plan(lr=0.125, steps=16)
    """

    lr: float
    steps: int


@dataclass(frozen=True, kw_only=True)
class Guarantees:
    """The proved error bounds of SPLA on exp(-F - G_1 - ... - G_n), where all parts are convex.

    They follow from Theorem 1 of Salim, Kovalev and Richtarik (NeurIPS 2019): for lr <= 1 / L, each
    step of their Algorithm 1 has

        2 lr KL(y_0) <= (1 - lr alpha) W^2(x before) - W^2(x after) + lr^2 K,
        K = 2 sigma_f^2 + 2 L d + C.

    KL and the Wasserstein distance W are from the target, and y_0 is the iterate before any prox.
    `steps` counts steps of the sampler: the paper's k + 1 for KL, and its k for W^2.

    Args:
        d: the number of sampled elements.
        L: the Lipschitz constant of the gradient of F.
        C: the terms' constant, which `term_constant` gives.
        initial_w2: the squared Wasserstein distance from the start to the target, or a bound on
            it. From a fixed point x0 it is E|x0 - x|^2 under the target.
        alpha: the strong convexity of F.
        sigma_f: a bound on the root of E|stochastic gradient - gradient of F|^2.

    Raises:
        ValueError: if a constant is negative or not finite, `alpha` exceeds `L`, or `L` and `C` are
            both 0.

    Example:
        >>> from torch_spla.theory import Guarantees
        >>> guarantees = Guarantees(d=1, L=1.0, C=2.0, initial_w2=1.0)
        >>> guarantees.kl_bound(lr=0.125, steps=16)
        0.5
    """

    d: int
    L: float
    C: float
    initial_w2: float
    alpha: float = 0.0
    sigma_f: float = 0.0

    def __post_init__(self) -> None:
        object.__setattr__(self, "d", arguments.count("d", self.d))
        for name in ("L", "C", "initial_w2", "alpha", "sigma_f"):
            object.__setattr__(self, name, arguments.number(name, getattr(self, name)))
        if self.alpha > self.L:
            raise ValueError(f"alpha cannot exceed L, got alpha={self.alpha} and L={self.L}")
        if self.L == self.C == 0:
            raise ValueError("with L = 0 and C = 0 the potential is affine, and has no density")

    @property
    def bias_constant(self) -> float:
        """K = 2 sigma_f^2 + 2 L d + C. Each step adds lr^2 K to the bound of Theorem 1."""
        return 2 * self.sigma_f**2 + 2 * self.L * self.d + self.C

    def kl_bound(self, lr: float, steps: int) -> float:
        """For convex F: bound the KL from the target of y_0 at a uniformly random step.

        Args:
            lr: the step size, at most 1 / L.
            steps: the number of steps.

        Returns:
            initial_w2 / (2 lr steps) + lr K / 2, where K is `bias_constant`.

        Raises:
            ValueError: if `lr` is not in (0, 1 / L].
        """
        lr, steps = self._step_size(lr), arguments.count("steps", steps)
        return self.initial_w2 / (2 * lr * steps) + lr * self.bias_constant / 2

    def kl_plan(self, epsilon: float) -> Plan:
        """Plan a run whose `kl_bound` is at most `epsilon`.

        Args:
            epsilon: the bound to reach.

        Returns:
            A step size and a number of steps.

        Raises:
            ValueError: if `epsilon` is not positive.
        """
        epsilon = arguments.number("epsilon", epsilon, positive=True)
        lr = self._capped(epsilon / self.bias_constant)
        return Plan(lr, max(1, math.ceil(self.initial_w2 / lr / epsilon)))

    def w2_bound(self, lr: float, steps: int) -> float:
        """For strongly convex F: bound the last x's squared Wasserstein distance to the target.

        Args:
            lr: the step size, at most 1 / L.
            steps: the number of steps.

        Returns:
            (1 - lr alpha)^steps initial_w2 + lr K / alpha, where K is `bias_constant`.

        Raises:
            ValueError: if `lr` is not in (0, 1 / L], or `alpha` is 0.
        """
        self._require_strong()
        lr, steps = self._step_size(lr), arguments.count("steps", steps, 0)
        contraction = math.exp(self._log_contraction(lr) * steps) if steps else 1.0
        return contraction * self.initial_w2 + lr * self.bias_constant / self.alpha

    def w2_plan(self, epsilon: float) -> Plan:
        """Plan a run whose `w2_bound` is at most `epsilon`.

        Args:
            epsilon: the bound to reach.

        Returns:
            A step size and a number of steps.

        Raises:
            ValueError: if `epsilon` is not positive, or `alpha` is 0.
        """
        self._require_strong()
        epsilon = arguments.number("epsilon", epsilon, positive=True)
        lr = self._capped(epsilon * self.alpha / (2 * self.bias_constant))
        e_foldings = math.log(max(1, 2 * self.initial_w2 / epsilon))
        return Plan(lr, math.ceil(e_foldings / (lr * self.alpha)))

    def strong_kl_bound(self, lr: float, steps: int) -> float:
        """For strongly convex F: bound the KL from the target of y_0 at a geometric random step.

        Args:
            lr: the step size, at most 1 / L.
            steps: the number of steps.

        Returns:
            (alpha initial_w2 r / (1 - r) + lr K) / 2, where r = (1 - lr alpha)^steps and K is
            `bias_constant`.

        Raises:
            ValueError: if `lr` is not in (0, 1 / L], or `alpha` is 0.
        """
        self._require_strong()
        lr, steps = self._step_size(lr), arguments.count("steps", steps)
        log_contraction = self._log_contraction(lr) * steps
        odds = math.exp(log_contraction) / -math.expm1(log_contraction)
        return (self.alpha * self.initial_w2 * odds + lr * self.bias_constant) / 2

    def strong_kl_plan(self, epsilon: float) -> Plan:
        """Plan a run whose `strong_kl_bound` is at most `epsilon`.

        Args:
            epsilon: the bound to reach. The paper writes it as alpha * epsilon.

        Returns:
            A step size and a number of steps.

        Raises:
            ValueError: if `epsilon` is not positive, or `alpha` is 0.
        """
        self._require_strong()
        epsilon = arguments.number("epsilon", epsilon, positive=True)
        lr = self._capped(epsilon / self.bias_constant)
        e_foldings = math.log(2 * max(1, self.alpha * self.initial_w2 / epsilon))
        return Plan(lr, math.ceil(e_foldings / (lr * self.alpha)) + 1)

    def _capped(self, lr: float) -> float:
        return min(lr, 1 / self.L) if self.L else lr

    def _step_size(self, lr: float) -> float:
        lr = arguments.number("lr", lr, positive=True)
        if self._capped(lr) < lr:
            raise ValueError(f"the guarantees need lr <= 1/L = {1 / self.L}, got lr={lr}")
        return lr

    def _require_strong(self) -> None:
        if not self.alpha:
            raise ValueError("this needs alpha > 0. For alpha = 0 there are kl_bound and kl_plan")

    def _log_contraction(self, lr: float) -> float:
        # The plans' steps can be so small that 1 - lr * alpha would round to 1.
        return math.log1p(-lr * self.alpha) if lr * self.alpha < 1 else -math.inf
