"""Draws on disk, one file each: see docs/formats.md."""

import errno
import os
import re
import shutil
import time
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..memory import require_memory
from . import storage

FORMAT, VERSION = "torch_spla.Draw", 1
_NAME = re.compile(r"draw-(\d+)-seed-([0-9a-f]+)-step-(\d+)\.pt")
_ABANDONED_SECONDS = 3600


class Entry(NamedTuple):
    number: int
    seed: int
    step: int
    path: Path


def read(path: Path, verify: bool = False) -> dict[str, Any]:
    """Its tensors are mapped, so only what is used is read."""
    contents = storage.load(path, FORMAT, VERSION, "a draw", mapped=True, verify=verify)
    sites = contents.get("sites")
    if not isinstance(sites, dict) or not all(isinstance(x, Tensor) for x in sites.values()):
        raise ValueError(f"{path} is a damaged draw: it lacks its sites")
    return contents


def _outline(draw: Mapping[str, Tensor]) -> dict[str, list[int]]:
    return {name: list(x.shape) for name, x in draw.items()}


class StoredDraws(Mapping[str, Tensor]):
    """Site -> `[chains, draws, ...]`, put together from the files when it is asked for."""

    def __init__(self, paths: Sequence[Path]) -> None:
        self.paths = list(paths)
        first = read(self.paths[0])["sites"]
        self._like = {name: x.to("meta") for name, x in first.items()}
        self.num_chains = len(next(iter(first.values())))

    def __iter__(self) -> Iterator[str]:
        return iter(self._like)

    def __len__(self) -> int:
        return len(self._like)

    def draw(self, index: int, verify: bool = False) -> dict[str, Tensor]:
        sites = read(self.paths[index], verify)["sites"]
        if _outline(sites) != _outline(self._like):
            raise ValueError(f"{self.paths[index]} has other sites or shapes than {self.paths[0]}")
        return sites

    def first(self, name: str, count: int) -> Tensor:
        """`[chains, draws, elements]`, of a site's first `count` elements."""
        parts = (self.draw(index)[name] for index in range(len(self.paths)))
        return torch.stack([x.reshape(len(x), -1)[:, :count].clone() for x in parts], 1)

    def __getitem__(self, name: str) -> Tensor:
        like, count = self._like[name], len(self.paths)
        require_memory(f"holding all {count} draws of {name!r}", count * like.nbytes)
        whole = torch.empty(len(like), count, *like.shape[1:], dtype=like.dtype, device="cpu")
        for index in range(count):
            whole[:, index] = self.draw(index)[name]
        return whole


class DrawFolder:
    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.path = Path(folder).absolute()
        if self.path.exists() and not self.path.is_dir():
            raise NotADirectoryError(f"folder must be a folder, but {folder} is a file")
        found = ((_NAME.fullmatch(path.name), path) for path in self.path.glob("draw-*.pt"))
        self.entries = sorted(Entry(int(m[1]), int(m[2], 16), int(m[3]), p) for m, p in found if m)

    def prepare(self, like: Mapping[str, Tensor]) -> None:
        """Before the run, so that it does not fail at its first draw."""
        if self.entries:
            held, ours = _outline(read(self.entries[0].path)["sites"]), _outline(like)
            for name in sorted(n for n in {*held, *ours} if held.get(n) != ours.get(n)):
                raise ValueError(
                    f"folder {self.path} holds draws of another model: there {name!r} has shape "
                    f"{held.get(name)}, and here {ours.get(name)}. Choose another folder."
                )
        self.path.mkdir(parents=True, exist_ok=True)
        if not os.access(self.path, os.W_OK | os.X_OK):
            raise PermissionError(errno.EACCES, "no permission to write in folder", str(self.path))
        for partial in self.path.glob(".*.partial"):  # what a killed run was writing
            if time.time() - partial.stat().st_mtime > _ABANDONED_SECONDS:
                partial.unlink(missing_ok=True)

    def holds(self, draw: Mapping[str, Tensor], seed: int, step: int) -> bool:
        """A run that resumes from an earlier checkpoint comes by the same draws again."""
        same = (read(e.path)["sites"] for e in self.entries if (e.seed, e.step) == (seed, step))
        return any(all(torch.equal(old[n], x.cpu()) for n, x in draw.items()) for old in same)

    def add(self, draw: Mapping[str, Tensor], seed: int, step: int, notes: dict[str, Any]) -> None:
        number = self.entries[-1].number + 1 if self.entries else 0
        path = self.path / f"draw-{number:06}-seed-{seed:x}-step-{step}.pt"
        sites = {name: storage.compact(x) for name, x in draw.items()}
        try:
            contents = {"format": FORMAT, "version": VERSION, "sites": sites, **notes}
            storage.save(path, contents, checksum=False)  # it would cost more than the writing
        except OSError as error:
            size, free = sum(x.nbytes for x in draw.values()), shutil.disk_usage(self.path).free
            cause = "the disk is full" if error.errno == errno.ENOSPC else error.strerror or error
            raise OSError(
                error.errno,
                f"cannot write a draw of {size / 1e6:,.1f} MB to {self.path}, where "
                f"{free / 1e6:,.0f} MB are free: {cause}. Its {len(self.entries)} draws so far are "
                "whole, and a run that is given the same folder goes on with them",
            ) from error
        self.entries.append(Entry(number, seed, step, path))

    def stored(self) -> StoredDraws:
        if not self.entries:
            raise ValueError(f"the folder {self.path} holds no draws")
        return StoredDraws([entry.path for entry in self.entries])
