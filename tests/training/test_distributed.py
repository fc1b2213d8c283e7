"""Two gloo processes on loopback. One launch runs every scenario, since starting is slow."""

import datetime
import os
import subprocess
import sys
import warnings
from functools import partial

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.distributed.tensor import Shard, distribute_tensor

from benchmarks import maps, problems
from tests.graph.test_models import EDGES, assert_within_limits, small_map
from tests.reference.gibbs import Gibbs
from torch_spla import (
    L1,
    Box,
    EdgeTV,
    Gaussian,
    GroupLasso,
    SPLASampler,
    gather_chains,
    trend_filter,
)
from torch_spla.run.driver import Run

RULES = [(1e-3, None), (1e-3, 0.9), ("auto", None)]
HAS_CPU_FSDP = hasattr(torch.cpu.Stream, "record_event")
MAPS = ["counties", "counties-sigma", "counties-order1"]


def under_ddp(rank, seed=None, lr=0.01, edges=((0, 1), (1, 2))):
    torch.manual_seed(rank)
    net = nn.parallel.DistributedDataParallel(nn.Linear(4, 3))
    terms = [L1(), EdgeTV(edges, batch_size=2)]
    sampler = SPLASampler(
        net.named_parameters(), lr, terms, momentum=0.5, seed=seed, warmup_steps=4
    )
    for _ in range(5):
        sampler.zero_grad()
        net(torch.randn(8, 4)).square().mean().backward()
        sampler.step()
    return net.module.weight.detach()


def independent(seed):
    x = torch.zeros(3, requires_grad=True)
    sampler = SPLASampler({"x": x}, 0.5, momentum=0.3, seed=seed)
    own = sampler.sample(lambda: x.square().sum() / 2, 500)
    whole = gather_chains(own)
    return own.get_samples()["x"], whole.get_samples(True)["x"], whole.mean["x"], whole.std["x"]


def misplaced(term, dim):
    weight = distribute_tensor(torch.ones(4, 2), init_device_mesh("cpu", (2,)), [Shard(dim)])
    SPLASampler({"weight": nn.Parameter(weight)}, 0.1, [term])


def trained(wrap, lr, momentum):
    """The rows do not divide evenly, and one rank has none of the last layer."""
    torch.manual_seed(0)
    net, X = nn.Sequential(nn.Linear(7, 45), nn.Tanh(), nn.Linear(45, 1)), torch.randn(16, 7)
    center, scale = net[0].weight.detach().clone(), 1 + torch.rand(45)
    module = wrap(net)
    sampler = SPLASampler(
        net.named_parameters(), lr, [], momentum, num_data=16, seed=1, warmup_steps=10
    )
    sampler.register(L1(2.0, center=center), "0.weight")
    sampler.register(Gaussian(scale), "0.bias")
    sampler.register(Box(-1, 1), "2.weight")
    collector = sampler.collect(net, thin=2)
    for step in range(18):
        sampler.zero_grad()
        (module(X) - X[:, :1]).square().mean().backward()
        sampler.step()
        if step == 6:
            sampler.load_state_dict(sampler.state_dict())
    return collector.posterior().get_samples()


def under_fsdp(net):
    return fully_shard(net, mesh=init_device_mesh("cpu", (2,)))


def split_map(name):
    problem = (problems if name == "counties" else maps).load(name)
    model, group = getattr(problem, "model", {}), dist.group.WORLD
    posterior = trend_filter(*problem.arguments(), **model, group=group)
    spread = (posterior.get_samples()["x"].mean(0) - posterior.mean["x"]) / posterior.std["x"]
    return problem.score(posterior), posterior.mean["x"], posterior.problems(), spread.abs().max()


def split_counts(group):
    y, model = small_map("poisson", 10, covariates=True, lam="auto")
    posterior = trend_filter(EDGES, y, **model, group=group)
    exact = Gibbs(EDGES, y, **model | {"lam": posterior.info["lam"]}).moments(40_000)
    return maps.Map("", EDGES, y, model, exact).score(posterior), posterior.info["lam"]


def interrupted(rank):
    """On one rank only, once there are draws."""
    with pytest.MonkeyPatch.context() as patch:
        keep = Run.keep
        patch.setattr(
            Run, "keep", lambda run, n: (setattr(run, "_interrupted", rank == 1), keep(run, n))
        )
        try:
            trend_filter(EDGES, torch.arange(69.0), 1.0, 1.0, group=dist.group.WORLD)
        except KeyboardInterrupt as error:
            return error.posterior.mean["x"]


def dying(rank):
    if rank == 1:
        Run.keep = lambda *_: os._exit(0)
    trend_filter(EDGES, torch.arange(69.0), 1.0, 1.0, group=dist.group.WORLD)


def worker(rank, folder):
    os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    timeout = datetime.timedelta(seconds=90)
    dist.init_process_group("gloo", f"file://{folder}/store", timeout, world_size=2, rank=rank)
    scenarios = {
        "unseeded": lambda: under_ddp(rank),
        "seeded": lambda: under_ddp(rank, seed=7),
        "auto": lambda: under_ddp(rank, lr="auto"),
        "seeds differ": lambda: under_ddp(rank, seed=rank),
        "edges differ": lambda: under_ddp(rank, edges=[[0], [1 + rank]]),
        "independent": lambda: independent(rank),
        "same chain": lambda: independent(0),
        "a term across shards": lambda: misplaced(GroupLasso(), 0),
        "columns": lambda: misplaced(L1(), 1),
        **{str(rule): partial(trained, under_fsdp, *rule) for rule in RULES if HAS_CPU_FSDP},
        **{name: partial(split_map, name) for name in MAPS},
        "counts": lambda: split_counts(dist.group.WORLD),
        "other data": lambda: trend_filter([[0], [1]], [0.0, rank], 1, 1, group=dist.group.WORLD),
        "bad on one": lambda: trend_filter([[0], [1]], [0.0, 1], rank, 1, group=dist.group.WORLD),
        "interrupted": lambda: interrupted(rank),
        "death": lambda: dying(rank),
    }
    results = {}
    for name, scenario in scenarios.items():
        try:
            results[name] = scenario()
        except (RuntimeError, TypeError, ValueError) as error:
            results[name] = str(error)
        torch.save(results, f"{folder}/{rank}.pt")


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    torch.multiprocessing.spawn(worker, (str(folder),), nprocs=2)
    return [torch.load(folder / f"{rank}.pt") for rank in range(2)]


@pytest.mark.parametrize("scenario", ["unseeded", "seeded", "auto"])
def test_replicas_stay_identical(ranks, scenario):
    assert torch.equal(ranks[0][scenario], ranks[1][scenario])


@pytest.mark.parametrize(
    ("scenario", "message"),
    [
        ("seeds differ", "would drift apart: the ranks have seeds [0, 1]"),
        ("edges differ", "'module.weight' are drifting apart"),
        ("same chain", "hold the same chain"),
        ("a term across shards", "GroupLasso cannot act on 'weight', which is sharded"),
        ("columns", "'weight' is sharded in a way"),
        ("other data", "were given different data"),
        ("bad on one", "sigma must be finite and > 0"),
    ],
)
def test_every_rank_gets_the_error(ranks, scenario, message):
    assert all(message in rank[scenario] for rank in ranks)


def test_independent_chains_gather(ranks):
    chains = torch.stack([rank["independent"][0] for rank in ranks])
    for rank in ranks:
        _, draws, mean, std = rank["independent"]
        assert torch.equal(draws, chains)
        torch.testing.assert_close((mean, std), (chains.mean((0, 1)), chains.std((0, 1))))


@pytest.mark.filterwarnings("ignore::torch_spla.SamplingWarning")
@pytest.mark.parametrize("rule", RULES, ids=str)
@pytest.mark.skipif(not HAS_CPU_FSDP, reason="this torch has no FSDP2 on the CPU")
def test_fsdp_matches_the_unsharded_run(ranks, rule):
    expected = trained(lambda net: net, *rule)
    for rank in ranks:
        assert not isinstance(rank[str(rule)], str), rank[str(rule)]
        torch.testing.assert_close(rank[str(rule)], expected, atol=1e-4, rtol=1e-3)


@pytest.mark.parametrize("name", MAPS)
def test_a_split_graph_gives_every_rank_the_whole_posterior(ranks, name):
    (found, mean, problems, spread), other = (rank[name] for rank in ranks)
    assert_within_limits(found)
    assert torch.equal(mean, other[1]) and problems == [] and spread < 0.6


def test_covariates_and_auto_on_a_split_graph(ranks):
    found, lam = ranks[0]["counts"]
    assert_within_limits(found)
    assert lam == pytest.approx(split_counts(None)[1], rel=0.1)


def test_an_interrupt_reaches_all_and_a_death_is_an_error(ranks):
    assert torch.equal(*(rank["interrupted"] for rank in ranks))
    assert "another rank of the group has failed" in ranks[0]["death"]


@pytest.mark.slow
def test_the_command_under_torchrun(tmp_path):
    launcher = [sys.executable, "-m", "torch.distributed.run", "--standalone", "--nproc-per-node=2"]
    command = [*launcher, "--local-addr=127.0.0.1", "-m", "torch_spla", "--out", tmp_path]
    environment = os.environ | {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    said = subprocess.run(
        command, env=environment, capture_output=True, text=True, check=True
    ).stdout
    assert said.count("wrote") == 1 and (tmp_path / "posterior.csv").exists()
