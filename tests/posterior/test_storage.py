import pickle
from pathlib import Path

import pytest
import torch

from torch_spla import L1, Posterior, sample
from torch_spla.posterior.result import contents_of

DATA = Path(__file__).parents[1] / "data"


@pytest.fixture(scope="module")
def posterior():
    return sample(lambda s: s["b"] ** 2, {"w": torch.zeros(2, 3), "b": 0.0}, {"w": L1()})


def test_round_trip(posterior, tmp_path):
    posterior.save(tmp_path / "p.pt")
    assert torch.load(tmp_path / "p.pt", weights_only=True)["version"] == 1
    loaded = Posterior.load(tmp_path / "p.pt")
    torch.testing.assert_close(loaded.get_samples(True), posterior.get_samples(True))
    torch.testing.assert_close(dict(loaded.summary()), dict(posterior.summary()), equal_nan=True)
    assert loaded.info.keys() == posterior.info.keys()
    for key, value in posterior.info.items():
        if key == "sites" or isinstance(value, str):
            assert loaded.info[key] == value
        else:
            torch.testing.assert_close(loaded.info[key], value, equal_nan=True)
    stored = sum(draws.nbytes for draws in posterior.get_samples().values())
    assert (tmp_path / "p.pt").stat().st_size < stored + 10_000


def test_version_1_opens_whole():
    loaded = Posterior.load(DATA / "posterior_v1.pt")
    draws = loaded.get_samples(group_by_chain=True)["x"]
    assert draws.shape == (4, 10, 2)
    torch.testing.assert_close(loaded.mean["x"], draws.mean((0, 1)))
    torch.testing.assert_close(loaded.std["x"], draws.std((0, 1)))
    assert loaded.get_samples(parallel=True)["x"].shape == (40, 1, 2)
    assert loaded.info["sites"] == {"x": "prox of its Laplace prior"}
    assert loaded.diagnostics()["x"]["bias"].isfinite().all()


def test_version_1_migrates_to_no_run_problems(tmp_path):
    loaded = Posterior.load(DATA / "posterior_v1.pt")
    assert all("'x'" in problem for problem in loaded.problems())
    loaded.save(tmp_path / "p.pt")
    assert torch.load(tmp_path / "p.pt").keys() == torch.load(DATA / "posterior_v1.pt").keys()


def test_version_2_keeps_the_problems_of_its_run(tmp_path):
    loaded, older = (Posterior.load(DATA / f"posterior_v{version}.pt") for version in (2, 1))
    assert loaded.problems() == ["3 trajectories diverged.", *older.problems()]
    torch.testing.assert_close(loaded.get_samples(), older.get_samples())
    loaded.save(tmp_path / "p.pt")
    assert torch.load(tmp_path / "p.pt")["version"] == 2
    for copy in (Posterior.load(tmp_path / "p.pt"), pickle.loads(pickle.dumps(loaded))):
        assert copy.problems() == loaded.problems()


def test_a_failed_save_leaves_the_old_file(posterior, tmp_path, monkeypatch):
    def half_way(contents, file):
        file.write(b"part")
        raise OSError("disk full")

    (tmp_path / "p.pt").write_bytes(b"old")
    monkeypatch.setattr(torch, "save", half_way)
    with pytest.raises(OSError, match="disk full"):
        posterior.save(tmp_path / "p.pt")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [b"old"]


def test_damaged_and_foreign_files(posterior, tmp_path):
    path = tmp_path / "p.pt"
    posterior.save(path)
    whole, contents = path.read_bytes(), torch.load(path)
    middle = len(whole) // 2
    flipped = whole[:middle] + bytes([whole[middle] ^ 1]) + whole[middle + 1 :]
    for damaged in (b"", whole[:middle], whole[:-1], flipped, b"id,mean\n", pickle.dumps({})):
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match="p.pt is not a saved Posterior, or is truncated"):
            Posterior.load(path)
    for foreign, message in [
        (torch.zeros(1), "not a saved Posterior"),
        (torch.nn.Linear(1, 1), "not a saved Posterior"),
        (contents | {"version": 3}, "version 3.*upgrade"),
        (contents | {"version": 2}, "damaged"),
        (contents | {"version": 2, "run_problems": "text"}, "damaged"),
        (contents | {"sites": {"w": {}}}, "damaged"),
    ]:
        torch.save(foreign, path)
        with pytest.raises(ValueError, match=message):
            Posterior.load(path)


def test_to_arviz(posterior):
    found = posterior.to_arviz().posterior["w"]
    assert found.shape == (posterior.num_chains, posterior.num_draws, 2, 3)
    assert (found.values == posterior.get_samples(group_by_chain=True)["w"].numpy()).all()


@pytest.mark.parametrize("has_checksum", [True, False])
def test_a_flipped_bit_is_refused_or_harmless(tmp_path, has_checksum):
    path, original = tmp_path / "p.pt", Posterior.load(DATA / "posterior_v1.pt")
    original.save(path)
    whole = (path if has_checksum else DATA / "posterior_v1.pt").read_bytes()
    directory = whole.index(b"PK\x01\x02")
    flips = [(at, at % 8) for at in range(0, len(whole), 11)]
    for at, bit in flips + [(at, 4) for at in range(directory, len(whole))]:
        path.write_bytes(whole[:at] + bytes([whole[at] ^ 1 << bit]) + whole[at + 1 :])
        try:
            loaded = Posterior.load(path)
        except ValueError as error:
            assert "p.pt is not a saved Posterior, or is truncated or damaged" in str(error)
        else:
            assert not has_checksum
            torch.testing.assert_close(
                contents_of(loaded)[:2], contents_of(original)[:2], equal_nan=True
            )


def test_a_stored_file_with_a_checksum_and_nodes_opens():
    frame = Posterior.load(DATA / "posterior_v1_nodes.pt").to_frame()
    assert frame.index.tolist() == ["a", "b"]
    assert frame["mean"].tolist() == pytest.approx([1, 19], abs=0.1)
