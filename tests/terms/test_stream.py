"""Row losses fed by a stream, or by the training loop."""

import copy
import io
import pickle

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from torch.utils.data import DataLoader, TensorDataset

from torch_spla import AbsoluteLoss, QuantileLoss, SPLASampler, Subgradient, torch_kernels

X = torch.randn(7, 3, generator=torch.Generator().manual_seed(0))
Y = X.sum(1)


def streamed(own_generator=False):
    generator = torch.Generator().manual_seed(5) if own_generator else None
    loader = DataLoader(TensorDataset(X, Y), 3, shuffle=True, generator=generator)
    return AbsoluteLoss(stream=loader, num_data=7)


def moves(term, count):
    return [term.prox(torch.zeros(3), 0.01).tolist() for _ in range(count)]


@given(st.integers(0, 7), st.booleans())
def test_a_stream_resumes_exactly(taken, own_generator):
    term, fresh, file = streamed(own_generator), streamed(own_generator), io.BytesIO()
    moves(term, taken)
    torch.save(term.state_dict(), file)
    file.seek(0)
    state = torch.load(file)
    fresh.load_state_dict(state)
    twins = [fresh, copy.deepcopy(term), pickle.loads(pickle.dumps(term))]
    expected = moves(term, 4)
    term.load_state_dict(state)
    assert all(moves(twin, 4) == expected for twin in [*twins, term])


def test_looking_changes_nothing_and_each_pass_is_shuffled():
    term, seen, generator = streamed(), [], torch.get_rng_state()
    for _ in range(6):
        term(torch.ones(3))
        term.subgradient_chains(torch.ones(1, 3))
        seen += moves(term, 1)
    assert seen == moves(streamed(), 6) and seen[:2] != seen[3:5]
    assert torch.equal(generator, torch.get_rng_state())


def test_a_short_last_batch_does_not_count_for_more():
    term = Subgradient(AbsoluteLoss(stream=[(X[:6], Y[:6]), (X[6:], Y[6:])], num_data=7))
    expected = torch.tensor(moves(Subgradient(AbsoluteLoss(X, Y)), 1))
    torch.testing.assert_close(torch.tensor(moves(term, 4)[2:]).mean(0), expected[0])


def test_a_one_shot_iterator():
    def build():
        return AbsoluteLoss(stream=((X[i:], Y[i:]) for i in range(3)), num_data=7)

    term, fresh = build(), build()
    start, _ = term.state_dict(), moves(term, 2)
    fresh.load_state_dict(term.state_dict())
    assert moves(fresh, 1) == moves(term, 1)
    with pytest.raises(RuntimeError, match="exhausted after 3 batches"):
        moves(term, 1)
    with pytest.raises(RuntimeError, match="cannot be copied"):
        moves(copy.deepcopy(term), 1)
    term.load_state_dict(start)
    with pytest.raises(RuntimeError, match="cannot go back"):
        moves(term, 1)


@pytest.mark.parametrize(
    ("stream", "message"),
    [
        ([], "stream is empty"),
        (3, "iterable"),
        ((X, Y), "pairs"),
        ([(X[:, :2], Y)], "2 features"),
        ([(X, Y / 0)], "y must be finite"),
        (None, "call set_batch"),
    ],
)
def test_bad_streams_are_named(stream, message):
    with pytest.raises((TypeError, ValueError, RuntimeError), match=message):
        moves(AbsoluteLoss(stream=stream, num_data=7), 1)


def test_a_state_that_does_not_fit_is_refused():
    term, short = streamed(), AbsoluteLoss(stream=[(X, Y)], num_data=7)
    moves(term, 3)
    short.load_state_dict(term.state_dict())
    with pytest.raises(ValueError, match="had taken 3"):
        moves(short, 1)
    with pytest.raises(ValueError, match="state of stream"):
        short.load_state_dict({"stream._extra_state": {"position": 1}})


def test_a_handed_batch_is_a_stream_driven_by_the_loop():
    batches = [(X[:3], Y[:3]), (X[3:6], Y[3:6])]
    handed, results = AbsoluteLoss(num_data=6), []
    for term in (handed, AbsoluteLoss(stream=batches, num_data=6)):
        weight = torch.zeros(1, 3, requires_grad=True)
        sampler = SPLASampler([weight], 0.05, [term], temperature=0)
        for batch in batches * 40:
            handed.set_batch(*batch)
            sampler.step()
        results.append(weight.detach())
    assert torch.equal(*results)
    torch.testing.assert_close(results[0], torch.ones(1, 3), atol=1e-2, rtol=0)


@given(st.integers(1, 5), st.sampled_from([None, 1, 9]), st.booleans(), st.booleans())
def test_the_kernel_matches_plain_torch(chains, batch_size, back, per_element):
    term = QuantileLoss(X * (Y > 0)[:, None], Y, quantile=0.3, batch_size=batch_size)
    term = term.reversed() if back else term
    x, step = torch.randn(chains, 3), torch.rand(3) if per_element else 0.3
    twin = x.clone()
    with torch.random.fork_rng(), torch_kernels():
        term.prox_chains_(twin, step)
    term.prox_chains_(x, step)
    torch.testing.assert_close(x, twin)
