"""The paper's three corollaries, from a run to its bound and from a wanted bound to a run."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from .. import arguments


class Plan(NamedTuple):
    lr: float
    steps: int


@dataclass(frozen=True, kw_only=True)
class Guarantees:
    """What Algorithm 1 is proved to reach on exp(-F - G_1 - ... - G_n), all of them convex.

    `steps` counts steps of the sampler: the paper's k + 1 for KL, and its k for W^2.

    Args:
        d: the number of sampled elements.
        L: the Lipschitz constant of the gradient of F.
        C: the terms' constant, which `term_constant` gives.
        initial_w2: the squared Wasserstein distance from the start to the target, or a bound on
            it. From a fixed point x0 it is E|x0 - x|^2 under the target.
        alpha: the strong convexity of F.
        sigma_f: a bound on the root of E|stochastic gradient - gradient of F|^2.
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
        """2 sigma_f^2 + 2 L d + C: Theorem 1 loses lr^2 times this at each step."""
        return 2 * self.sigma_f**2 + 2 * self.L * self.d + self.C

    def kl_bound(self, lr: float, steps: int) -> float:
        """Convex F: on the KL of a uniform draw of y_0 from the target."""
        lr, steps = self._step_size(lr), arguments.count("steps", steps)
        return self.initial_w2 / (2 * lr * steps) + lr * self.bias_constant / 2

    def kl_plan(self, epsilon: float) -> Plan:
        """A run whose `kl_bound` is at most `epsilon`."""
        epsilon = arguments.number("epsilon", epsilon, positive=True)
        lr = self._capped(epsilon / self.bias_constant)
        return Plan(lr, max(1, math.ceil(self.initial_w2 / lr / epsilon)))

    def w2_bound(self, lr: float, steps: int) -> float:
        """Strongly convex F: on the squared Wasserstein distance of the last x from the target."""
        self._require_strong()
        lr, steps = self._step_size(lr), arguments.count("steps", steps, 0)
        left = math.exp(self._log_contraction(lr) * steps) if steps else 1.0
        return left * self.initial_w2 + lr * self.bias_constant / self.alpha

    def w2_plan(self, epsilon: float) -> Plan:
        """A run whose `w2_bound` is at most `epsilon`."""
        self._require_strong()
        epsilon = arguments.number("epsilon", epsilon, positive=True)
        lr = self._capped(epsilon * self.alpha / (2 * self.bias_constant))
        folds = math.log(max(1, 2 * self.initial_w2 / epsilon))
        return Plan(lr, math.ceil(folds / (lr * self.alpha)))

    def strong_kl_bound(self, lr: float, steps: int) -> float:
        """Strongly convex F: on the KL of a geometric draw of y_0 from the target."""
        self._require_strong()
        lr, steps = self._step_size(lr), arguments.count("steps", steps)
        log_left = self._log_contraction(lr) * steps
        odds = math.exp(log_left) / -math.expm1(log_left)
        return (self.alpha * self.initial_w2 * odds + lr * self.bias_constant) / 2

    def strong_kl_plan(self, epsilon: float) -> Plan:
        """A run whose `strong_kl_bound` is at most `epsilon`, the paper's alpha * epsilon."""
        self._require_strong()
        epsilon = arguments.number("epsilon", epsilon, positive=True)
        lr = self._capped(epsilon / self.bias_constant)
        folds = math.log(2 * max(1, self.alpha * self.initial_w2 / epsilon))
        return Plan(lr, math.ceil(folds / (lr * self.alpha)) + 1)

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
