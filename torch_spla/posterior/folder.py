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
_ABANDONED_SECONDS = 3600  # the age at which a partly written file is deleted


class Entry(NamedTuple):
    """A draw's file, and what its name says."""

    number: int
    seed: int
    step: int
    path: Path


def read(path: Path, verify: bool = False) -> dict[str, Any]:
    """Load a draw's file. Its tensors are memory-mapped, so only what is used is read."""
    contents = storage.load(path, FORMAT, VERSION, "a draw", mapped=True, verify=verify)
    sites = contents.get("sites")
    if not isinstance(sites, dict) or not all(isinstance(x, Tensor) for x in sites.values()):
        raise ValueError(f"{path} is a damaged draw: it lacks its sites")
    return contents


def _shapes(draw: Mapping[str, Tensor]) -> dict[str, list[int]]:
    return {name: list(x.shape) for name, x in draw.items()}


class StoredDraws(Mapping[str, Tensor]):
    """Site -> `[chains, draws, ...]`, assembled from the files on each access."""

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
        """Site -> `[chains, ...]`, from one file."""
        sites = read(self.paths[index], verify)["sites"]
        if _shapes(sites) != _shapes(self._like):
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
    """A folder that a run writes its draws to, and that a resumed run adds to."""

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.path = Path(folder).absolute()
        if self.path.exists() and not self.path.is_dir():
            raise NotADirectoryError(f"folder must be a folder, but {folder} is a file")
        matches = ((_NAME.fullmatch(path.name), path) for path in self.path.glob("draw-*.pt"))
        self.entries = sorted(
            Entry(int(m[1]), int(m[2], 16), int(m[3]), p) for m, p in matches if m
        )

    def prepare(self, like: Mapping[str, Tensor]) -> None:
        """Create the folder and check that it suits draws `like` these, before the run starts."""
        if self.entries:
            held, ours = _shapes(read(self.entries[0].path)["sites"]), _shapes(like)
            for name in sorted(n for n in {*held, *ours} if held.get(n) != ours.get(n)):
                raise ValueError(
                    f"folder {self.path} holds draws of another model: there {name!r} has shape "
                    f"{held.get(name)}, and here {ours.get(name)}. Choose another folder."
                )
        self.path.mkdir(parents=True, exist_ok=True)
        if not os.access(self.path, os.W_OK | os.X_OK):
            raise PermissionError(errno.EACCES, "no permission to write in folder", str(self.path))
        for partial in self.path.glob(".*.partial"):  # left by a run that was killed
            if time.time() - partial.stat().st_mtime > _ABANDONED_SECONDS:
                partial.unlink(missing_ok=True)

    def holds(self, draw: Mapping[str, Tensor], seed: int, step: int) -> bool:
        """Whether this draw is stored already, as when a run resumes from an earlier checkpoint."""
        same = (read(e.path)["sites"] for e in self.entries if (e.seed, e.step) == (seed, step))
        return any(all(torch.equal(old[n], x.cpu()) for n, x in draw.items()) for old in same)

    def add(
        self, draw: Mapping[str, Tensor], seed: int, step: int, notes: Mapping[str, object]
    ) -> None:
        """Write a draw, with `notes` as further keys of its file."""
        number = self.entries[-1].number + 1 if self.entries else 0
        path = self.path / f"draw-{number:06}-seed-{seed:x}-step-{step}.pt"
        sites = {name: storage.compact(x) for name, x in draw.items()}
        try:
            contents = {"format": FORMAT, "version": VERSION, "sites": sites, **notes}
            storage.save(path, contents, checksum=False)  # hashing is slower than writing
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
