import io
import resource
import signal
from pathlib import Path

import pytest
import torch

from tests.adaptation.test_auto_lr import network, steps
from torch_spla import Gaussian, Posterior, SPLASampler

DATA = Path(__file__).parents[1] / "data"
pytestmark = pytest.mark.filterwarnings("ignore::torch_spla.SamplingWarning")


def assert_same(found, expected):
    torch.testing.assert_close(found.get_samples(), expected.get_samples(), rtol=0, atol=0)
    torch.testing.assert_close((found.mean, found.std), (expected.mean, expected.std))


def whole_run(count=70, **options):
    net, sampler, loss = network()
    collector = sampler.collect(net, thin=3, **options)
    steps(sampler, loss, count)
    return collector.posterior()


def test_a_folder_holds_the_draws_that_memory_would(tmp_path):
    expected = whole_run()
    assert_same(whole_run(folder=tmp_path / "new"), expected)
    assert_same(Posterior.load(tmp_path / "new"), expected)
    Posterior.load(tmp_path / "new").save(tmp_path / "one.pt")
    assert_same(Posterior.load(tmp_path / "one.pt"), expected)


@pytest.mark.parametrize(("has_folder", "has_state"), [(True, False), (True, True), (False, True)])
def test_a_killed_run_goes_on_from_an_earlier_checkpoint(tmp_path, has_folder, has_state):
    options = {"thin": 3, "folder": tmp_path if has_folder else None}
    net, sampler, loss = network()
    parts = (net, sampler, sampler.collect(net, **options))
    steps(sampler, loss, 50)
    torch.save([part.state_dict() for part in parts[: 2 + has_state]], file := io.BytesIO())
    steps(sampler, loss, 9)
    net, sampler, loss = network()
    parts = (net, sampler, sampler.collect(net, **options))
    for part, state in zip(parts, torch.load(io.BytesIO(file.getvalue())), strict=False):
        part.load_state_dict(state)
    steps(sampler, loss, 20)
    assert_same(parts[2].posterior(), whole_run())


def test_a_state_or_a_folder_of_another_run_is_refused(tmp_path):
    net, sampler, _ = network()
    state = sampler.collect(net, thin=2).state_dict()
    for bad, message in ((state, "its thin is 2"), ({}, "not a collector's")):
        with pytest.raises(ValueError, match=message):
            sampler.collect(net).load_state_dict(bad)
    whole_run(folder=tmp_path)
    with pytest.raises(ValueError, match="draws of another model"):
        sampler.collect(folder=tmp_path)


def test_a_disk_that_fills_is_a_clear_error_and_loses_nothing(tmp_path):
    x = torch.zeros(100_000, requires_grad=True)
    sampler = SPLASampler({"x": x}, 0.1, [Gaussian()])
    collector = sampler.collect(folder=tmp_path)
    sampler.step()
    limits, handler = (
        resource.getrlimit(resource.RLIMIT_FSIZE),
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN),
    )
    resource.setrlimit(resource.RLIMIT_FSIZE, (200_000, limits[1]))
    try:
        with pytest.raises(
            OSError, match=r"cannot write a draw of 0.4 MB.*1 draws so far are whole"
        ):
            sampler.step()
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    sampler.step()
    assert collector.posterior().num_draws == len(list(tmp_path.iterdir())) == 2


def test_a_damaged_draw_is_named(tmp_path):
    whole_run(folder=tmp_path)
    path = sorted(tmp_path.iterdir())[3]
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(ValueError, match="draw-000003.*damaged"):
        Posterior.load(tmp_path)


@pytest.mark.parametrize(("lr", "is_biased"), [(0.02, False), (1.0, True)])
def test_a_large_run_in_a_folder_still_checks_its_step(tmp_path, lr, is_biased):
    x = torch.randn(70_000, requires_grad=True)
    sampler = SPLASampler({"x": x}, lr, seed=0)
    collector = sampler.collect(thin=5, folder=tmp_path)
    steps(sampler, lambda: x.square().sum() / 2, 150)
    assert ["step size biases" in p for p in collector.posterior().problems()] == [True] * is_biased


def test_stored_formats_of_version_1_open():
    net, sampler, _ = network()
    collector = sampler.collect(net, thin=3)
    collector.load_state_dict(torch.load(DATA / "collector_state_v1.pt"))
    assert collector.posterior().num_draws == 2
    assert_same(Posterior.load(DATA / "draws_v1"), collector.posterior())
