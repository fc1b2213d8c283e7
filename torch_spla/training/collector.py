"""Draws collected while the user's own training loop takes the steps."""

import os
from collections.abc import Mapping

from torch import Tensor
from torch.optim.optimizer import StateDict

from .. import arguments
from ..mcmc.chains import Sites, Spacing, require_finite
from ..posterior.draws import DrawStore
from ..posterior.folder import DrawFolder, read
from ..posterior.result import Posterior, warn_of
from .parameter_chains import ParameterChains
from .pitfalls import warn_of_dropout
from .tallies import Tallies

VERSION = 1
_NUMERIC_LR_ADVICE = (
    "For a network, leave lr out: the sampler then finds its steps, and checks what matters."
)
# Draws in a folder with more elements than this are not read back to compute their R-hat.
_MAX_DIAGNOSED_ELEMENTS = 2**16


class DrawCollector:
    """Keeps draws, and their running sums on the CPU, while you call the sampler's `step`.

    Get one from `SPLASampler.collect`, which documents the arguments.

    Attributes:
        active: False after `stop()`.

    Example:
        >>> import torch
        >>> from torch_spla import Gaussian, SPLASampler
        >>> x = torch.zeros(3, requires_grad=True)
        >>> sampler = SPLASampler({"x": x}, lr=0.05, terms=Gaussian(1.0), momentum=0.5, seed=0)
        >>> collector = sampler.collect(warmup_steps=100, thin=5)
        >>> for _ in range(5100):
        ...     sampler.zero_grad()
        ...     (x.square().sum() / 2).backward()
        ...     sampler.step()
        >>> collector.posterior().num_draws
        1000
    """

    def __init__(
        self,
        chain: ParameterChains,
        warmup_steps: int,
        thin: int,
        max_bytes: int,
        folder: str | os.PathLike[str] | None,
    ) -> None:
        self._warmup = arguments.count("warmup_steps", warmup_steps, 0)
        self._thin = arguments.count("thin", thin)
        self._chain, self._steps, self.active = chain, 0, True
        like = self._draw(chain.positions())
        is_large = sum(x.numel() for x in like.values()) > _MAX_DIAGNOSED_ELEMENTS
        is_network = chain.is_auto and chain.has_hidden_layers
        self._is_light = is_network or (is_large and folder is not None)
        self._tallies = Tallies(self._is_light, checks_bias=not chain.is_auto)
        self._watches_dropout = chain.is_auto
        self._is_placed = folder is None  # whether `_steps` has been aligned with the folder
        self._is_due = False  # whether the step under way ends in a draw
        self._store = DrawStore(like, max_bytes) if folder is None else DrawFolder(folder)
        if isinstance(self._store, DrawFolder):
            self._store.prepare(like)
            self._tally_folder(0)

    def _draw(self, positions: Sites) -> Sites:
        return self._chain.report(positions) | self._chain.buffers()

    def _tally_folder(self, first: int) -> None:
        """Add the folder's draws from number `first` on to the running sums."""
        assert isinstance(self._store, DrawFolder)
        for entry in self._store.entries[first:]:
            self._tallies.add_draw(read(entry.path, verify=True)["sites"])

    def _is_draw(self, steps: int) -> bool:
        warmup = self._total_warmup()
        return steps > warmup and (steps - warmup) % self._thin == 0

    def _align_with_folder(self) -> None:
        """Count steps as the folder's run did, so that a resumed chain does not warm up again."""
        self._is_placed = True
        if isinstance(self._store, DrawFolder) and self._store.entries:
            last = self._store.entries[-1]
            if last.seed == self._chain.seed:
                self._steps = max(self._chain.steps - read(last.path)["origin"], 0)

    def before_step(self) -> None:
        """Called by the sampler once the gradients are there, before the parameters move."""
        if not self._is_placed:
            self._align_with_folder()
        self._is_due = self._is_draw(self._steps + 1)
        if self._is_due and self._tallies.wants_gradients(Spacing().bias_check_every):
            for name, x, gradient in self._chain.potential_gradients():
                self._tallies.add_gradient(name, x, gradient)

    def after_step(self) -> None:
        """Called by the sampler after the parameters have moved."""
        self._steps += 1
        if not self._is_due:
            return
        chain, store = self._chain, self._store
        positions = chain.positions()
        require_finite(positions, chain.steps)
        if self._watches_dropout and chain.module is not None:
            self._watches_dropout = not warn_of_dropout(chain.module)
        draw = self._draw(positions)
        if isinstance(store, DrawStore):
            store.add(draw)
        elif store.holds(draw, chain.seed, chain.steps):
            return  # a run resumed from an earlier checkpoint has repeated a stored draw
        else:
            notes = {"origin": chain.steps - self._steps, "run_problems": self._problems()}
            notes["info"] = self._info(self._tallies.draws + 1)
            store.add(draw, chain.seed, chain.steps, notes)
        self._tallies.add_draw(draw | positions)

    def stop(self) -> None:
        """Stop collecting. The draws so far are kept."""
        self.active = False

    def _total_warmup(self) -> int:
        """The longer of the collector's warm-up and the sampler's, in the collector's steps."""
        return max(self._warmup, self._chain.adapter.warmup_steps - self._chain.steps + self._steps)

    def _info(self, draws: int) -> dict[str, object]:
        info = {"warmup_steps": self._total_warmup(), "steps": draws * self._thin}
        return (
            info | self._chain.describe() | ({"sites_are_judged": False} if self._is_light else {})
        )

    def _problems(self) -> list[str]:
        return [*self._chain.problems(), *self._tallies.problems(self._chain.temperatures())]

    def so_far(self) -> Posterior | None:
        """Like `posterior`, but without warnings.

        Returns:
            The draws so far, or None if there is none yet.
        """
        if not (seen := self._tallies.draws):
            return None
        draws: Mapping[str, Tensor] = self._store.stored()
        if self.active and isinstance(self._store, DrawStore):  # further thinning rewrites them
            draws = {name: kept.clone() for name, kept in draws.items()}
        statistics = self._tallies.statistics(self._chain)
        return Posterior(draws, statistics, seen, self._info(seen), self._problems())

    def posterior(self) -> Posterior:
        """The draws so far, with a `SamplingWarning` for whatever their diagnostics find.

        Returns:
            A posterior that later steps do not change.

        Raises:
            RuntimeError: if there is no draw yet.
        """
        if (posterior := self.so_far()) is None:
            raise RuntimeError(
                f"there is no draw yet: the first comes after {self._total_warmup() + self._thin} "
                f"steps, and the sampler has taken {self._steps}"
            )
        problems = posterior.problems()
        needs_advice = problems and not self._chain.is_auto and self._chain.has_hidden_layers
        warn_of(
            [f"{problems[0]} {_NUMERIC_LR_ADVICE}", *problems[1:]] if needs_advice else problems
        )
        return posterior

    def state_dict(self) -> StateDict:
        """The collector's state, for a checkpoint.

        Returns:
            A copy of its step count and running sums, and of its draws unless they are in a folder.
        """
        state = {"version": VERSION, "steps": self._steps, "settings": self._settings()}
        if isinstance(self._store, DrawStore):
            draws = {name: kept.clone() for name, kept in self._store.stored().items()}
            state |= {"draws": draws, "stride": self._store.thinning}
        return state | {"tallies": self._tallies.state_dict()}

    def _settings(self) -> dict[str, object]:
        """What must match for a state to load. The keys appear in the error message."""
        return {
            "warmup_steps": self._warmup,
            "thin": self._thin,
            "use of a folder": isinstance(self._store, DrawFolder),
            "kind of sums": self._is_light,
            "shapes": {n: list(x.shape) for n, x in self._draw(self._chain.positions()).items()},
        }

    def load_state_dict(self, state: StateDict) -> None:
        """Resume collecting from a checkpoint.

        Args:
            state: the `state_dict()` of a collector with the same settings and shapes.

        Raises:
            ValueError: if the state does not fit. Nothing is changed then.
        """
        store = self._store
        try:
            if state["version"] != VERSION:
                raise ValueError(f"it has version {state['version']}, and we read {VERSION}")
            for key, ours in self._settings().items():
                if state["settings"][key] != ours:
                    raise ValueError(f"its {key} is {state['settings'][key]}, and ours {ours}")
            tallies, steps = self._tallies.restored(state["tallies"]), int(state["steps"])
            if isinstance(store, DrawStore):
                store.restore(state["draws"], int(state["stride"]), tallies.draws)
            elif tallies.draws > len(store.entries):
                raise ValueError(f"it had {tallies.draws} draws, and the folder has fewer")
        except (KeyError, TypeError, AttributeError, ValueError) as error:
            reason = error if isinstance(error, ValueError) else "it is not a collector's"
            raise ValueError(f"state does not fit this collector: {reason}") from error
        self._tallies, self._steps, self._is_placed = tallies, steps, True
        if isinstance(store, DrawFolder):  # the folder may have gained draws since the checkpoint
            self._tally_folder(tallies.draws)
