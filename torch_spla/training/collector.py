"""Draws collected while someone else's loop takes the steps."""

import os
from collections.abc import Mapping
from typing import Any

from torch import Tensor

from .. import arguments
from ..mcmc.chains import Sites, Spacing, require_finite
from ..posterior.draws import DrawStore
from ..posterior.folder import DrawFolder, read
from ..posterior.result import Posterior, warn_of
from .parameter_chains import ParameterChains
from .pitfalls import warn_of_dropout
from .tallies import Tallies

VERSION = 1
_BY_HAND = "For a network, leave lr out: the sampler then finds its steps, and checks what matters."
_MOST_JUDGED = 2**16  # elements of a run in a folder; more are not read back for their R-hat


class DrawCollector:
    """What `SPLASampler.collect` returns. Running sums are kept on the CPU."""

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
        is_large = sum(x.numel() for x in like.values()) > _MOST_JUDGED
        is_network = chain.is_auto and chain.has_hidden_layers
        self._is_light = is_network or (is_large and folder is not None)
        self._tallies = Tallies(self._is_light, checks_bias=not chain.is_auto)
        self._watches_dropout = chain.is_auto
        self._is_placed, self._is_due = folder is None, False
        self._store = DrawStore(like, max_bytes) if folder is None else DrawFolder(folder)
        if isinstance(self._store, DrawFolder):
            self._store.prepare(like)
            self._tally_folder(0)

    def _draw(self, positions: Sites) -> Sites:
        return self._chain.report(positions) | self._chain.buffers()

    def _tally_folder(self, first: int) -> None:
        assert isinstance(self._store, DrawFolder)
        for entry in self._store.entries[first:]:
            self._tallies.add_draw(read(entry.path, verify=True)["sites"])

    def _draws_after(self, steps: int) -> bool:
        warmup = self._warmup_in_all()
        return steps > warmup and (steps - warmup) % self._thin == 0

    def _take_up_the_folders_count(self) -> None:
        """A chain that resumes does not warm up again, and keeps the spacing of its draws."""
        self._is_placed = True
        if isinstance(self._store, DrawFolder) and self._store.entries:
            last = self._store.entries[-1]
            if last.seed == self._chain.seed:
                self._steps = max(self._chain.steps - read(last.path)["origin"], 0)

    def before_step(self) -> None:
        if not self._is_placed:
            self._take_up_the_folders_count()
        self._is_due = self._draws_after(self._steps + 1)
        if self._is_due and self._tallies.wants_gradients(Spacing().bias_check_every):
            for name, x, slope in self._chain.potential_gradients():
                self._tallies.add_gradient(name, x, slope)

    def after_step(self) -> None:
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
            return
        else:
            notes = {"origin": chain.steps - self._steps, "run_problems": self._problems()}
            notes["info"] = self._info(self._tallies.draws + 1)
            store.add(draw, chain.seed, chain.steps, notes)
        self._tallies.add_draw(draw | positions)

    def stop(self) -> None:
        """Collect no more. The draws stay."""
        self.active = False

    def _warmup_in_all(self) -> int:
        return max(self._warmup, self._chain.adapter.warmup_steps - self._chain.steps + self._steps)

    def _info(self, draws: int) -> dict[str, Any]:
        info = {"warmup_steps": self._warmup_in_all(), "steps": draws * self._thin}
        return (
            info | self._chain.describe() | ({"sites_are_judged": False} if self._is_light else {})
        )

    def _problems(self) -> list[str]:
        return [*self._chain.problems(), *self._tallies.problems(self._chain.temperatures())]

    def so_far(self) -> Posterior | None:
        if not (seen := self._tallies.draws):
            return None
        draws: Mapping[str, Tensor] = self._store.stored()
        if self.active and isinstance(self._store, DrawStore):  # further thinning rewrites them
            draws = {name: kept.clone() for name, kept in draws.items()}
        statistics = self._tallies.statistics(self._chain)
        return Posterior(draws, statistics, seen, self._info(seen), self._problems())

    def posterior(self) -> Posterior:
        """The draws so far, with a warning for whatever their diagnostics find."""
        if (posterior := self.so_far()) is None:
            raise RuntimeError(
                f"there is no draw yet: the first comes after {self._warmup_in_all() + self._thin} "
                f"steps, and the sampler has taken {self._steps}"
            )
        found = posterior.problems()
        is_by_hand = found and not self._chain.is_auto and self._chain.has_hidden_layers
        warn_of([f"{found[0]} {_BY_HAND}", *found[1:]] if is_by_hand else found)
        return posterior

    def state_dict(self) -> dict[str, Any]:
        """A copy of its count and its sums, and of its draws unless they are in a folder."""
        state = {"version": VERSION, "steps": self._steps, "settings": self._settings()}
        if isinstance(self._store, DrawStore):
            draws = {name: kept.clone() for name, kept in self._store.stored().items()}
            state |= {"draws": draws, "stride": self._store.thinning}
        return state | {"tallies": self._tallies.state_dict()}

    def _settings(self) -> dict[str, Any]:
        return {
            "warmup_steps": self._warmup,
            "thin": self._thin,
            "use of a folder": isinstance(self._store, DrawFolder),
            "kind of sums": self._is_light,
            "shapes": {n: list(x.shape) for n, x in self._draw(self._chain.positions()).items()},
        }

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Load all of a state, or raise ValueError and change nothing."""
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
        if isinstance(store, DrawFolder):  # it may have gained draws since
            self._tally_folder(tallies.draws)
