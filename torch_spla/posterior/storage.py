"""The file format of a saved posterior: see docs/formats.md."""

import os
import pickle
import zipfile
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from ..atomic import atomic_write
from .sums import Statistics

FORMAT, VERSION = "torch_spla.Posterior", 2


def plain(value: Any, where: str) -> Any:
    """A copy that `weights_only=True` loads. Tensors shed the buffers that they are views of."""
    if isinstance(value, Tensor):
        return value.detach().cpu().clone(memory_format=torch.contiguous_format)
    if isinstance(value, Mapping):
        return {plain(k, where): plain(item, f"{where}[{k!r}]") for k, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item, where) for item in value]
    for kind in (bool, int, float, str):
        if isinstance(value, kind):
            return kind(value)
    if value is None:
        return None
    raise TypeError(f"cannot save {where}: {type(value).__name__} is not a plain value or tensor")


def write(
    path: str | os.PathLike[str],
    draws: Mapping[str, Tensor],
    statistics: Mapping[str, Statistics],
    draws_seen: int,
    info: Mapping[str, Any],
    run_problems: Sequence[str],
) -> None:
    sites = {name: {"draws": draws[name], **site._asdict()} for name, site in statistics.items()}
    contents = {"format": FORMAT, "version": 1, "draws_seen": draws_seen}
    contents |= {"sites": plain(sites, "sites"), "info": plain(info, "info")}
    # The lowest version that holds it: older releases refuse only what they would lose warnings of.
    if run_problems:
        contents |= {"version": 2, "run_problems": plain(run_problems, "run_problems")}
    with atomic_write(path) as file:
        torch.save(contents, file)


def read(
    path: str | os.PathLike[str],
) -> tuple[dict[str, Tensor], dict[str, Statistics], int, dict[str, Any], list[str]]:
    with open(path, "rb") as file:
        try:
            # torch.load does not look at the archive's checksums.
            if zipfile.ZipFile(file).testzip() is not None:
                raise zipfile.BadZipFile
            file.seek(0)
            contents = torch.load(file, map_location="cpu", weights_only=True)
        except (zipfile.BadZipFile, pickle.UnpicklingError, RuntimeError, OSError, EOFError) as e:
            raise ValueError(f"{path} is not a saved Posterior, or is truncated or damaged") from e
    if not isinstance(contents, dict) or contents.get("format") != FORMAT:
        raise ValueError(f"{path} is a torch file, but not a saved Posterior")
    if contents.get("version") not in range(1, VERSION + 1):
        raise ValueError(
            f"{path} has format version {contents.get('version')}, and this release reads up to "
            f"{VERSION}: upgrade torch_spla"
        )
    if contents["version"] == 1:
        contents["run_problems"] = []
    try:
        sites = contents["sites"]
        statistics = {
            name: Statistics(*(site[field] for field in Statistics._fields))
            for name, site in sites.items()
        }
        draws = {name: site["draws"] for name, site in sites.items()}
        run_problems = contents["run_problems"]
        if not isinstance(run_problems, list) or not all(isinstance(p, str) for p in run_problems):
            raise KeyError("run_problems")
        return draws, statistics, contents["draws_seen"], contents["info"], run_problems
    except (KeyError, TypeError, AttributeError) as error:
        raise ValueError(f"{path} is a damaged Posterior: it lacks {error}") from error
