"""Resuming `sample_module` from its folder: see docs/formats.md."""

from pathlib import Path

from ..posterior import storage
from ..posterior.folder import DrawFolder, read
from .module_chains import ModuleChains

_FILE, _FORMAT, _VERSION = "tuning.pt", "torch_spla.Tuning", 1


def save_warmup(chains: ModuleChains, folder: Path) -> None:
    """Store the state at the end of warm-up, so that a resumed run need not repeat it."""
    contents = {
        "format": _FORMAT,
        "version": _VERSION,
        "settings": chains.settings(),
        "tuner": chains.adapter.state_dict(),
        "sites": chains.sites(),
        "curvature": chains.curvatures(),
    }
    storage.save(folder / _FILE, storage.plain(contents, "the tuning"))


def resume(chains: ModuleChains, folder: Path) -> None:
    """Continue from the last draw in `folder`, or else from the end of warm-up, if it has either.

    Raises:
        ValueError: if the folder belongs to a run with other settings.
    """
    entries = DrawFolder(folder).entries
    if not (folder / _FILE).exists():
        if entries:
            raise ValueError(f"folder {folder} holds the draws of another run. Choose another.")
        return
    saved = storage.load(folder / _FILE, _FORMAT, _VERSION, "a run's tuning")
    for key, ours in chains.settings().items():
        if saved["settings"][key] != ours:
            raise ValueError(f"folder {folder} holds a run with other {key}. Choose another.")
    steps = entries[-1].step if entries else None
    sites = saved["sites"] | (read(entries[-1].path)["sites"] if entries else {})
    chains.restore(saved["tuner"], sites, saved["curvature"], steps)
