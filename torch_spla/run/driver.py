"""The driver of all chains: progress, Ctrl-C, and the posterior of what has been drawn."""

import signal
import threading
from collections.abc import Mapping, Sequence
from types import FrameType, TracebackType

from ..mcmc.chains import Chains, Info, SiteEstimates, Spacing
from ..posterior.draws import DrawStore
from ..posterior.result import Posterior
from ..posterior.sums import Estimates, RunningSums
from ..progress import Progress

_NOTE = "The draws so far are this exception's `posterior` (at a prompt: sys.last_value.posterior)."


class Run:
    """Drives `chains` inside a `with` block.

    Whatever exception ends the block gets the attribute `posterior`: the draws kept so far, or
    None. Ctrl-C waits for the present call to end, so that they are whole; a second one does not.
    """

    def __init__(
        self,
        chains: Chains,
        progress: bool,
        total_steps: int | None = None,
        info: Info | None = None,
    ) -> None:
        self.chains = chains
        self._info = {} if info is None else info  # the caller's, read when a posterior is made
        self.spacing = Spacing()  # of the latest draws
        self.sums: Mapping[str, RunningSums] = {}
        self.store: DrawStore | None = None
        self.progress = Progress(False)  # outside a `with` block
        self._given_up: Posterior | None = None
        self._shows, self._total = progress, total_steps
        self._first_step = self._first_kept_step = self._last_draw_step = chains.steps
        self._interrupted = self._handles_interrupts = False

    def __enter__(self) -> "Run":
        self.progress = Progress(self._shows)
        self.progress.expect(self._total)
        self._handles_interrupts = (
            threading.current_thread() is threading.main_thread()
            and signal.getsignal(signal.SIGINT) is signal.default_int_handler
        )
        if self._handles_interrupts:
            signal.signal(signal.SIGINT, self._note_interrupt)
        return self

    def __exit__(
        self, kind: type | None, error: BaseException | None, traceback: TracebackType | None
    ) -> None:
        self.progress.close()
        if self._handles_interrupts:
            signal.signal(signal.SIGINT, signal.default_int_handler)
        late = KeyboardInterrupt() if error is None and self._interrupted else None
        if (failure := error or late) is not None:
            posterior = self.so_far()
            failure.posterior = posterior  # type: ignore[attr-defined]
            if posterior is not None:
                vars(failure).setdefault("__notes__", []).append(_NOTE)  # `add_note`, before 3.11
        if late is not None:
            raise late

    def _note_interrupt(self, number: int, frame: FrameType | None) -> None:
        if self._interrupted:
            raise KeyboardInterrupt
        self._interrupted = True

    def tick(self, steps: int) -> None:
        """Show progress, and raise if Ctrl-C was pressed."""
        self.progress.advance(steps)
        if self.chains.worst(self._interrupted):
            raise KeyboardInterrupt

    def _advance(
        self, count: int, sums: Mapping[str, RunningSums] | None, store: DrawStore | None
    ) -> None:
        while count > 0:
            now = min(count, self.chains.draws_per_call(self.spacing))
            before = self.chains.steps
            self.chains.advance(now, self.spacing, sums, store)
            count -= now
            self._last_draw_step = self.chains.steps
            self.tick(self.chains.steps - before)

    def discard(self, count: int, spacing: Spacing | None = None) -> None:
        """Take `count` draws, by default of one step each, and keep nothing of them."""
        self.spacing = spacing or Spacing()
        self._advance(count, None, None)

    def window(self, count: int, spacing: Spacing) -> dict[str, Estimates]:
        """Take `count` draws of warm-up, and return their moments and bias check."""
        self.progress.start_phase("warm-up")
        self.spacing = spacing
        self.chains.start_phase(is_keeping=False)
        sums = self.chains.new_sums()
        self._advance(count, sums, None)
        return {name: site.estimates() for name, site in sums.items()}

    def give_up(self, problem: str) -> None:
        """Go back to warm-up. Until there are new draws, an exception still carries these."""
        self._given_up = self.so_far([problem])
        self.sums, self.store = {}, None
        self.progress.expect(None)

    def so_far(self, problems: Sequence[str] = ()) -> Posterior | None:
        if self.store is None or not self.store.seen:
            return self._given_up
        return self.posterior(problems=problems)

    def start_keeping(self, store: DrawStore, spacing: Spacing) -> None:
        self.spacing = spacing
        self.chains.start_phase(is_keeping=True)
        self.sums, self.store = self.chains.new_sums(), store
        self._first_kept_step = self.chains.steps
        self.progress.start_phase("sampling")

    def keep(self, count: int) -> None:
        self._advance(count, self.sums, self.store)
        self._given_up = None

    def estimates(self) -> dict[str, Estimates]:
        return {name: site.estimates() for name, site in self.sums.items()}

    def posterior(
        self, estimates: SiteEstimates | None = None, problems: Sequence[str] = ()
    ) -> Posterior:
        assert self.store is not None
        chains = self.chains
        info = {
            "warmup_steps": self._first_kept_step - self._first_step,
            "steps": self._last_draw_step - self._first_kept_step,
            **chains.describe(),
            **self._info,
        }
        statistics = chains.statistics(estimates or self.estimates())
        problems = [*problems, *chains.problems()]
        return Posterior(self.store.stored(), statistics, self.store.seen, info, problems)
