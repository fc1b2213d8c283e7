"""Two gloo processes on loopback. One launch runs every scenario, since starting is slow."""

import datetime
import os
import sys
import warnings

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.tensor import Shard, distribute_tensor

from torch_spla import L1, EdgeTV, SPLASampler, gather_chains


def under_ddp(rank, seed=None, edges=((0, 1), (1, 2))):
    torch.manual_seed(rank)
    net = nn.parallel.DistributedDataParallel(nn.Linear(4, 3))
    terms = [L1(), EdgeTV(edges, batch_size=2)]
    sampler = SPLASampler(net.named_parameters(), 0.01, terms, momentum=0.5, seed=seed)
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


def sharded():
    weight = distribute_tensor(torch.ones(4, 2), init_device_mesh("cpu", (2,)), [Shard(0)])
    SPLASampler({"weight": nn.Parameter(weight)}, 0.1)


def worker(rank, folder):
    os.environ["GLOO_SOCKET_IFNAME"] = "lo0" if sys.platform == "darwin" else "lo"
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    timeout = datetime.timedelta(seconds=90)
    dist.init_process_group("gloo", f"file://{folder}/store", timeout, world_size=2, rank=rank)
    scenarios = {
        "unseeded": lambda: under_ddp(rank),
        "seeded": lambda: under_ddp(rank, seed=7),
        "seeds differ": lambda: under_ddp(rank, seed=rank),
        "edges differ": lambda: under_ddp(rank, edges=[[0], [1 + rank]]),
        "independent": lambda: independent(rank),
        "same chain": lambda: independent(0),
        "sharded": sharded,
    }
    results = {}
    for name, scenario in scenarios.items():
        try:
            results[name] = scenario()
        except (RuntimeError, TypeError, ValueError) as error:
            results[name] = str(error)
    torch.save(results, f"{folder}/{rank}.pt")
    dist.destroy_process_group()


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    torch.multiprocessing.spawn(worker, (str(folder),), nprocs=2)
    return [torch.load(folder / f"{rank}.pt") for rank in range(2)]


@pytest.mark.parametrize("scenario", ["unseeded", "seeded"])
def test_replicas_stay_identical(ranks, scenario):
    assert torch.equal(ranks[0][scenario], ranks[1][scenario])


@pytest.mark.parametrize(
    ("scenario", "message"),
    [
        ("seeds differ", "would drift apart: the ranks have seeds [0, 1]"),
        ("edges differ", "'module.weight' are drifting apart"),
        ("same chain", "hold the same chain"),
        ("sharded", "'weight' is sharded"),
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
