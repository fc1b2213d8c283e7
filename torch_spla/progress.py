"""Progress reports: a bar in a terminal or a notebook, and an occasional line in a log."""

import sys
import time

from tqdm import tqdm

_QUIET_SECONDS = 2.0  # a shorter run prints nothing
_BAR_SECONDS, _LOG_SECONDS = 0.2, 30.0  # between reports
_BAR_WIDTH = 20


def is_watched() -> bool:
    """Whether stderr is a terminal or a notebook."""
    stream = sys.stderr
    return type(stream).__module__.startswith("ipykernel") or bool(stream and stream.isatty())


class Progress:
    """Reports a run's phase, steps and remaining time on stderr."""

    def __init__(self, is_shown: bool) -> None:
        self._is_shown, self._is_watched = is_shown and sys.stderr is not None, is_watched()
        self.phase, self._steps, self._width = "warm-up", 0, 0
        self._began = time.monotonic()
        self._due = self._began + (_QUIET_SECONDS if self._is_watched else _LOG_SECONDS)
        self._goal: int | None = None
        self._since = (0, self._began)  # the steps and the time at which the goal was first set

    def start_phase(self, name: str) -> None:
        """Name the phase that the following reports are about."""
        self.phase = name

    def expect(self, steps: int | None) -> None:
        """Set the estimated number of remaining steps, or None if it is unknown."""
        if self._goal is None:
            self._since = (self._steps, time.monotonic())
        self._goal = None if steps is None else self._steps + steps

    def advance(self, steps: int) -> None:
        """Count `steps` more steps, and print a report if one is due."""
        self._steps += steps
        if not self._is_shown or (now := time.monotonic()) < self._due:
            return
        self._due = now + (_BAR_SECONDS if self._is_watched else _LOG_SECONDS)
        line = self._line(now)
        if self._is_watched:
            self._write("\r" + line.ljust(self._width))
            self._width = len(line)
        else:
            self._write(f"torch_spla: {line}\n")

    def _line(self, now: float) -> str:
        so_far = f"{self._steps:,} steps in {tqdm.format_interval(now - self._began)}"
        first_step, first_time = self._since
        if self._goal is None or self._steps == first_step:
            return f"{self.phase}: {so_far}, until the chains settle"
        share = min((self._steps - first_step) / max(self._goal - first_step, 1), 0.99)
        left = tqdm.format_interval((now - first_time) * (1 - share) / share)
        bar = f" [{'#' * int(share * _BAR_WIDTH):{_BAR_WIDTH}}]" if self._is_watched else ""
        return f"{self.phase}:{bar} {share:.0%}, about {left} left; {so_far}"

    def close(self) -> None:
        """Erase the bar."""
        if self._width:
            self._write("\r" + " " * self._width + "\r")

    def _write(self, text: str) -> None:
        try:
            print(text, end="", file=sys.stderr, flush=True)
        except (OSError, ValueError):  # a closed stream must not end the run
            self._is_shown = False
