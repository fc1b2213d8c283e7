import multiprocessing
import os
import subprocess
import sys

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torch_spla import L1, EdgeTV, SPLASampler, torch_kernels
from torch_spla.kernels.randomness import Key
from torch_spla.kernels.threads import split_range
from torch_spla.kernels.updates import Rule, Shrinkage, normal_like, update_, update_with_noise_
from torch_spla.mcmc.chains import chains_innermost

DTYPES = st.sampled_from([torch.float32, torch.float64])


@given(
    size=st.integers(1, 300),
    dtype=DTYPES,
    momentum=st.sampled_from([None, 0.0, 0.9]),
    prior=st.sampled_from([(0.0,), (2.0,), (0.0, 3.0, 0.5), (1.0, 2.0, "tensor")]),
    offset=st.sampled_from([0, 37]),
    per_element=st.booleans(),
    source=st.sampled_from(["grad", "proposal", None]),
)
def test_update_agrees_with_plain_torch(size, dtype, momentum, prior, offset, per_element, source):
    prior = Shrinkage(*(torch.randn(size, dtype=dtype) if v == "tensor" else v for v in prior))
    x, given_, velocity = torch.randn(3, 2, size, dtype=dtype)
    rule = Rule(torch.rand(size, dtype=dtype) if per_element else 0.1, momentum, 0.7, 3.0)
    source = "grad" if momentum is None and source == "proposal" else source
    key, results = Key(5, 6, 7), []
    noise = normal_like(x.new_empty(offset + x.numel()), key)[offset:].view_as(x)
    for update, randomness in ((update_, key._replace(offset=offset)), (update_with_noise_, noise)):
        moved, w = x.clone(), velocity.clone()
        options = {source: given_.clone()} if source else {}
        update(
            moved,
            randomness,
            rule,
            prior=prior,
            velocity=None if momentum is None else w,
            **options,
        )
        results.append((moved, w))
    torch.testing.assert_close(*results)


@given(
    chains=st.sampled_from([1, 3, 16, 35]),
    features=st.sampled_from([(), (2,), (2, 3)]),
    dtype=DTYPES,
    weighted=st.booleans(),
    per_node=st.booleans(),
    innermost=st.booleans(),
    back=st.booleans(),
)
def test_edges_agree_with_plain_torch(chains, features, dtype, weighted, per_node, innermost, back):
    weight = torch.rand(60, dtype=dtype) if weighted else None
    term = EdgeTV(torch.randint(12, (2, 60)), 0.7, weight, method="sweep", reduce="sum")
    term = term.reversed() if back else term
    x = torch.randn(chains, 12, *features, dtype=dtype)
    step = term.usable_step(torch.rand(12, *features, dtype=dtype) + 0.1) if per_node else 0.2
    fast, plain = chains_innermost(x) if innermost else x.clone(), x.clone()
    term.prox_chains_(fast, step)
    slope = term.subgradient_chains(x)
    with torch_kernels():
        term.prox_chains_(plain, step)
        torch.testing.assert_close(slope, term.subgradient_chains(x))
    torch.testing.assert_close(fast, plain)
    assert not torch.equal(fast, x)


def big_step(threads, momentum=0.5):
    torch.set_num_threads(threads)
    x = torch.zeros(20_011, 32, requires_grad=True)
    edges = torch.randint(len(x), (2, 50_000), generator=torch.Generator().manual_seed(0))
    sampler = SPLASampler([x], 0.1, [L1(), EdgeTV(edges)], momentum, seed=3)
    sampler.step(), sampler.step()
    assert torch.get_num_threads() == threads
    return x.detach()


@pytest.mark.parametrize("momentum", [None, 0.5])
def test_threads_do_not_change_the_draws(momentum):
    one = big_step(1, momentum)
    assert torch.equal(one, big_step(2, momentum))
    assert torch.equal(one, big_step(3, momentum))


def step_in_a_child():
    x = torch.empty(400_000).requires_grad_()
    x.detach().numpy()[:] = 0  # torch's own threads do not survive a fork
    SPLASampler([x], 0.5, seed=0).step()
    os._exit(0 if 0.9 < x.detach().numpy().std() < 1.1 else 1)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_forked_child_can_use_the_pool():
    big_step(2)
    child = multiprocessing.get_context("fork").Process(target=step_in_a_child, daemon=True)
    child.start()
    child.join(60)
    assert child.exitcode == 0


def test_a_stale_backward_is_caught():
    x = torch.ones(3, requires_grad=True)
    loss = (x * x).sum()
    SPLASampler([x], 0.1).step()
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        loss.backward()


@pytest.mark.slow
def test_compiling_is_announced_and_cached_and_imports_are_lazy(tmp_path):
    program = (
        "import sys, torch, torch_spla\n"
        "heavy = {'pyro', 'torch_geometric', 'arviz', 'matplotlib', 'numba', 'pandas'}\n"
        "assert not heavy & set(sys.modules), heavy & set(sys.modules)\n"
        "torch_spla.EdgeTV([[0], [1]])"
    )
    environment = {**os.environ, "NUMBA_CACHE_DIR": str(tmp_path)}
    first, second = (
        subprocess.run([sys.executable, "-c", program], env=environment, capture_output=True)
        for _ in range(2)
    )
    assert first.returncode == second.returncode == 0, first.stderr
    assert first.stderr.count(b"compiling") == 1
    assert b"compiling" not in second.stderr


def test_kernels_compile_where_no_cache_can_be_written():
    from torch_spla.kernels.cpu.loops.compiler import kernel

    scope = {}
    exec("def twice(x): return 2 * x", scope)  # Numba finds no cache folder for this either
    assert kernel(scope["twice"])(2) == 4


@pytest.mark.parametrize("threads", [2, 3], ids=["torch's threads", "the pool"])
@pytest.mark.parametrize("error", [ValueError, KeyboardInterrupt])
def test_parts_come_back_in_order_and_so_do_their_errors(threads, error):
    def fail_late(start, stop):
        if start:
            raise error

    torch.set_num_threads(threads)
    assert split_range(lambda *part: part, 10, work=300_000) == [(0, 5), (5, 10)]
    with pytest.raises(error):
        split_range(fail_late, 10, work=300_000)
