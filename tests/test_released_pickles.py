"""What a release stored loads, and behaves as it did. See `data/pickled.py` and `stored.py`."""

import shutil
import subprocess
import sys
import tarfile
from pathlib import Path

import pytest
import torch

from tests.data import pickled, stored

DATA = Path(__file__).parent / "data"


def read(release):
    with tarfile.open(DATA / release / "pickles.tar.xz") as tar:
        return {member.name: tar.extractfile(member).read() for member in tar if member.isfile()}


ARCHIVES = {release: read(release) for release in ("release_0_1", "release_0_2")}
CASES = [
    (release, file.removesuffix(".expected"))
    for release, files in ARCHIVES.items()
    for file in files
    if file.endswith(".expected")
]


def unpack(release, name, folder):
    """Writes a case's files, and the folders of draws to which a case may refer."""
    for file, content in ARCHIVES[release].items():
        if file.startswith(f"{name}.") or "/" in file:
            (folder / file).parent.mkdir(exist_ok=True)
            (folder / file).write_bytes(content)


def assert_same(actual, expected, where="result"):
    """Dicts may have gained keys. Numbers may differ in a processor's last bits."""
    if isinstance(expected, dict):
        assert expected.keys() <= actual.keys(), where
        for key, item in expected.items():
            assert_same(actual[key], item, f"{where}[{key!r}]")
    elif isinstance(expected, list):
        assert len(actual) == len(expected), where
        for index, item in enumerate(expected):
            assert_same(actual[index], item, f"{where}[{index}]")
    elif isinstance(expected, torch.Tensor | float):
        torch.testing.assert_close(
            actual, expected, rtol=1e-4, atol=1e-4, equal_nan=True, msg=lambda m: f"{where}: {m}"
        )
    else:
        assert actual == expected, where


@pytest.mark.parametrize("way", pickled.LOADERS)
@pytest.mark.parametrize(("release", "name"), CASES)
def test_a_released_pickle_behaves_as_it_did(release, name, way, tmp_path, monkeypatch):
    unpack(release, name, tmp_path)
    monkeypatch.chdir(tmp_path)
    assert_same(pickled.outcome(name, way), torch.load(f"{name}.expected")[way])


@pytest.mark.parametrize("name", stored.USES)
def test_a_released_file_behaves_as_it_did(name, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(DATA / "release_0_2" / "stored", tmp_path / "stored"))
    assert_same(stored.outcome(name), torch.load("expected.pt")[name])


def test_release_0_2_recorded_every_case():
    assert {name for release, name in CASES if release == "release_0_2"} == set(pickled.CASES)


def test_a_pickle_that_names_a_removed_module_loads_in_a_new_process_without_pyro(tmp_path):
    unpack("release_0_1", "summary", tmp_path)
    program = (
        "import pickle, sys; summary = pickle.load(open(sys.argv[1], 'rb'));"
        "assert 'x' in summary and 'pyro' not in sys.modules"
    )
    command = [sys.executable, "-c", program, tmp_path / "summary.pickle"]
    subprocess.run(command, check=True, cwd=DATA.parent.parent)


def test_other_missing_modules_and_names_stay_missing():
    with pytest.raises(ModuleNotFoundError):
        import torch_spla.absent  # noqa: F401
    with pytest.raises(ImportError):
        from torch_spla.inference.posterior import Absent  # noqa: F401
