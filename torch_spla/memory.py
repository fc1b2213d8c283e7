"""Refusing work that cannot fit in memory, before any of it is done."""

from pathlib import Path

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def _free_bytes() -> int:
    import psutil

    free = psutil.virtual_memory().available
    for path in _CONTAINER_LIMITS:  # psutil sees the host, not a container
        try:
            free = min(free, int(Path(path).read_text()))
        except (OSError, ValueError):
            continue
    return free


def require_memory(what: str, needed: float, free: float | None = None) -> None:
    """Raise a MemoryError if `needed` bytes exceed `free`, by default the available RAM."""
    free = _free_bytes() if free is None else free
    if needed > free:
        raise MemoryError(
            f"{what} needs about {needed / 1e9:.2f} GB of memory, and {free / 1e9:.2f} GB are free"
        )
