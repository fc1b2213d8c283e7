"""The file format of a saved posterior: see docs/formats.md."""

import errno
import hashlib
import os
import zipfile
from collections.abc import Mapping
from typing import Any, BinaryIO

import torch
from torch import Tensor

from ..atomic import atomic_write
from .contents import Contents, Nodes
from .sums import Statistics

FORMAT, VERSION = "torch_spla.Posterior", 2
# The start of a zip comment: its length, and the prefix of a digest of 64 hex digits.
_MARK = (7 + 64).to_bytes(2, "little") + b"sha256:"


def compact(tensor: Tensor) -> Tensor:
    """The tensor on the CPU, in a storage of its own size. It is copied only if necessary."""
    tensor = tensor.detach().cpu()
    is_whole = tensor.is_contiguous() and tensor.untyped_storage().nbytes() == tensor.nbytes
    return tensor if is_whole else tensor.clone(memory_format=torch.contiguous_format)


class _HashingWriter:
    """Writes to a file, and computes the SHA-256 of what it writes."""

    def __init__(self, file: BinaryIO) -> None:
        self._file, self.flush, self.digest = file, file.flush, hashlib.sha256()

    def write(self, data: bytes) -> int:
        self.digest.update(data)
        return self._file.write(data)


def save(path: str | os.PathLike[str], contents: object, checksum: bool = True) -> None:
    """`torch.save`, atomically. The checksum is the zip comment, which `torch.load` ignores."""
    with atomic_write(path) as file:
        target: Any = _HashingWriter(file) if checksum else file  # duck-typed as a file
        try:
            torch.save(contents, target)
        except RuntimeError as error:  # torch wraps the OSError
            if isinstance(error.__context__, OSError):
                raise error.__context__ from None
            raise OSError(errno.EIO, f"cannot write {path}: {error}") from error
        if checksum:
            file.seek(-2, os.SEEK_END)  # the length of the comment
            file.write(_MARK + target.digest.hexdigest().encode())


def _is_intact(file: BinaryIO) -> bool:
    """Verify the file's SHA-256, or else the zip's CRCs. `torch.load` verifies neither."""
    left = file.seek(0, os.SEEK_END) - len(_MARK) - 64
    file.seek(max(left, 0))
    if (ending := file.read()).startswith(_MARK):
        digest = hashlib.sha256()
        file.seek(0)
        while left and (chunk := file.read(min(left, 2**20))):
            digest.update(chunk)
            left -= len(chunk)
        digest.update(bytes(2))
        return ending[len(_MARK) :] == digest.hexdigest().encode()
    if not ending.endswith(bytes(2)):  # it has a comment, so the checksum itself is damaged
        return False
    archive = zipfile.ZipFile(file)
    # torch skips an entry that is marked as a folder, and leaves its tensor uninitialised.
    return not any(e.external_attr & 0x10 for e in archive.infolist()) and not archive.testzip()


def load(
    path: str | os.PathLike[str],
    kind: str,
    newest: int,
    what: str,
    *,
    mapped: bool = False,
    verify: bool = True,
) -> dict[str, Any]:
    """Load a versioned file of this package onto the CPU.

    Args:
        path: the file.
        kind: the value that its "format" key must have.
        newest: the highest version that this release reads.
        what: the format's name in error messages.
        mapped: memory-map the tensors.
        verify: check the checksum first.
    """
    with open(path, "rb") as file:
        try:
            if verify and not _is_intact(file):
                raise zipfile.BadZipFile
            file.seek(0)
            source = path if mapped else file
            contents = torch.load(source, map_location="cpu", weights_only=True, mmap=mapped)
        except Exception as error:  # a damaged archive can raise nearly anything
            raise ValueError(f"{path} is not {what}, or is truncated or damaged") from error
    if not isinstance(contents, dict) or contents.get("format") != kind:
        raise ValueError(f"{path} is a torch file, but not {what}")
    if contents.get("version") not in range(1, newest + 1):
        raise ValueError(
            f"{path} has format version {contents.get('version')}, and this release reads up to "
            f"{newest}: upgrade torch_spla"
        )
    return contents


def plain(value: object, where: str) -> Any:
    """`value` in a form that `weights_only=True` loads. `where` names it in an error."""
    if isinstance(value, Tensor):
        return compact(value)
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


def portable(contents: Contents) -> Contents:
    """A compact copy on the CPU, to send to another process."""
    return contents._replace(
        draws={name: kept.clone() for name, kept in contents.draws.items()},
        statistics={n: Statistics(*(v.cpu() for v in s)) for n, s in contents.statistics.items()},
        info=plain(contents.info, "info"),
    )


def write(path: str | os.PathLike[str], posterior: Contents) -> None:
    """Save a posterior."""
    draws, statistics, draws_seen, info, run_problems, nodes = posterior
    sites = {name: {"draws": draws[name], **site._asdict()} for name, site in statistics.items()}
    contents = {"format": FORMAT, "version": 1, "draws_seen": draws_seen}
    contents |= {"sites": plain(sites, "sites"), "info": plain(info, "info")}
    if nodes:
        contents["nodes"] = plain(nodes, "nodes")
    # Version 2 only if needed, so that older releases read every file that has no run problems.
    if run_problems:
        contents |= {"version": 2, "run_problems": plain(run_problems, "run_problems")}
    save(path, contents)


def read(path: str | os.PathLike[str]) -> Contents:
    """Load what `write` saved."""
    contents = load(path, FORMAT, VERSION, "a saved Posterior")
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
        seen, info, nodes = contents["draws_seen"], dict(contents["info"]), contents.get("nodes")
        return Contents(draws, statistics, int(seen), info, run_problems, nodes or Nodes())
    except (KeyError, TypeError, AttributeError, ValueError) as error:
        raise ValueError(f"{path} is a damaged Posterior: it lacks {error}") from error
