"""Draws collected while someone else's loop calls `step`."""

from typing import Any

from torch import Tensor, nn

from .. import arguments
from ..engine.chains import Sites, require_finite
from ..posterior.draws import DrawStore
from ..posterior.result import Posterior, warn_of
from ..posterior.sums import Statistics, TensorSums
from .sampler_chain import SamplerChain


class DrawCollector:
    """What `SPLASampler.collect` returns. Draws and running sums are kept on the CPU."""

    def __init__(
        self,
        chain: SamplerChain,
        module: nn.Module | None,
        warmup_steps: int,
        thin: int,
        max_bytes: int,
    ) -> None:
        self._warmup = arguments.count("warmup_steps", warmup_steps, 0)
        self._thin = arguments.count("thin", thin)
        if module is not None and not isinstance(module, nn.Module):
            raise TypeError(f"module must be an nn.Module or None, got {type(module).__name__}")
        self._chain, self._module, self._steps = chain, module, 0
        if module is not None:
            names: dict[Tensor, str] = {p: name for name, p in module.named_parameters()}
            if not any(p in names for p, _ in chain.sites.values()):
                raise ValueError("module has none of the sampler's trainable parameters")
            chain.sites = {names.get(site[0], name): site for name, site in chain.sites.items()}
        self._store = DrawStore(chain.report(chain.positions()) | self._buffers(), max_bytes)
        self._sums: dict[str, TensorSums] = {}
        self.active = True

    def _buffers(self) -> Sites:
        named = () if self._module is None else self._module.named_buffers()
        return {name: value.detach()[None] for name, value in named if value.is_floating_point()}

    def _draws_after(self, steps: int) -> bool:
        return steps > self._warmup and (steps - self._warmup) % self._thin == 0

    def before_step(self) -> None:
        is_due = (self._store.seen + 1) % self._chain.slope_every == 0
        if self._sums and is_due and self._draws_after(self._steps + 1):
            for name, x, slope in self._chain.slopes():
                self._sums[name].add_slope(x.cpu(), slope.cpu())

    def after_step(self) -> None:
        self._steps += 1
        if not self._draws_after(self._steps):
            return
        buffers = {name: x.cpu() for name, x in self._buffers().items()}
        positions = {name: x.cpu() for name, x in self._chain.positions().items()}
        require_finite(positions, self._chain.sampler.steps)
        self._store.add(self._chain.report(positions) | buffers)
        for name, x in (positions | buffers).items():
            if name not in self._sums:
                self._sums[name] = TensorSums(x)
            self._sums[name].add_draw(x)

    def stop(self) -> None:
        """Collect no more. The draws stay."""
        self.active = False

    def posterior(self) -> Posterior:
        """The draws so far, with a warning for whatever their diagnostics find."""
        if not self._store.seen:
            raise RuntimeError(
                f"there is no draw yet: the first comes after {self._warmup + self._thin} steps, "
                f"and the sampler has taken {self._steps}"
            )
        estimates = {name: sums.estimates() for name, sums in self._sums.items()}
        statistics = self._chain.statistics(estimates) | {
            name: Statistics.of(estimates[name], x.dtype) for name, x in self._buffers().items()
        }
        draws = self._store.stored()
        if self.active:  # further thinning would rewrite them
            draws = {name: kept.clone() for name, kept in draws.items()}
        info: dict[str, Any] = {
            "warmup_steps": self._warmup,
            "steps": self._store.seen * self._thin,
        }
        info |= {"exact": False, "acceptance": None, "divergences": 0}
        posterior = Posterior(draws, statistics, self._store.seen, info)
        warn_of(posterior.problems())
        return posterior
