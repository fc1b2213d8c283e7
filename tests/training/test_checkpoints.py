import copy
import io
import pickle
from pathlib import Path

import lightning
import pytest
import torch
from torch import nn
from torch.distributed.checkpoint import state_dict as distributed_checkpoint

from torch_spla import L1, EdgeTV, ProxTerm, SPLASampler

X = torch.linspace(-1, 1, 24).view(6, 4)


class Counting(ProxTerm):
    """A stochastic term with state of its own."""

    def __init__(self):
        super().__init__()
        self.register_buffer("calls", torch.zeros(()))

    def forward(self, x):
        return x.sum() * 0

    def prox(self, x, step):
        self.calls += 1
        return x + step * self.calls * torch.randn_like(x)


def build(seed=None, dtype=torch.float32, momentum=0.8, width=3, terms=True):
    net = nn.Linear(4, width).to(dtype)
    sampler = SPLASampler(net.named_parameters(), 0.01, [L1(0.5)], momentum, seed=seed)
    if terms:
        sampler.register(EdgeTV([[0, 1], [1, 2]], batch_size=3), net.weight)
        sampler.register(Counting(), "bias")
    return net, sampler


def train(net, sampler, steps=4):
    for _ in range(steps):
        sampler.zero_grad()
        net(X.to(net.weight)).square().mean().backward()
        sampler.step()
    return torch.cat([p.detach().flatten() for p in net.parameters()])


def through_a_file(value):
    file = io.BytesIO()
    torch.save(value, file)
    return torch.load(io.BytesIO(file.getvalue()))


@pytest.mark.parametrize("momentum", [None, 0.8])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64, torch.bfloat16])
def test_a_resumed_run_continues_bit_for_bit(backend, dtype, momentum):
    net, sampler = build(dtype=dtype, momentum=momentum)
    train(net, sampler, 3)
    weights, state = through_a_file(net.state_dict()), sampler.state_dict()
    expected = train(net, sampler)
    for saved in (through_a_file(state), state, state):
        net, sampler = build(dtype=dtype, momentum=0.1)
        net.load_state_dict(weights), sampler.load_state_dict(saved)
        assert torch.equal(train(net, sampler), expected)


def test_distributed_checkpointing_keeps_the_state():
    net, sampler = build()
    train(net, sampler)
    state = copy.deepcopy(distributed_checkpoint.get_state_dict(net, sampler))
    other = build()
    distributed_checkpoint.set_state_dict(
        *other, model_state_dict=state[0], optim_state_dict=state[1]
    )
    assert torch.equal(train(*other), train(net, sampler))


def test_version_1_resumes():
    saved = torch.load(Path(__file__).parents[1] / "data" / "sampler_state_v1.pt")
    net, sampler = build()
    net.load_state_dict(saved["net"]), sampler.load_state_dict(saved["sampler"])
    torch.testing.assert_close(train(net, sampler), saved["four_steps_later"])


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda x: pickle.loads(pickle.dumps(x))])
def test_pickle_and_deepcopy_keep_the_terms(duplicate):
    pair = build()
    train(*pair)
    twin = duplicate(pair)
    assert torch.equal(train(*twin), train(*pair))


def edited(change):
    net, sampler = build()
    train(net, sampler)
    state = sampler.state_dict()
    change(state, state["param_groups"][0])
    return state


@pytest.mark.parametrize(
    ("state", "message"),
    [
        (lambda: build(width=5)[1].state_dict(), "'weight' has shape"),
        (lambda: build(terms=False)[1].state_dict(), "it has 1 terms"),
        (lambda: torch.optim.SGD(build()[0].parameters()).state_dict(), "not a whole state"),
        (lambda: {}, "not a whole state"),
        (lambda: edited(lambda _, group: group["spla"].update(version=99)), "version 99"),
        (lambda: edited(lambda _, group: group["spla"]["terms"][2].clear()), "a term refused"),
        (lambda: edited(lambda _, group: group.update(lr=-1)), "lr"),
        (lambda: edited(lambda s, _: s["state"][1].update(velocity=torch.ones(9))), "velocity"),
    ],
)
def test_a_state_that_does_not_fit_is_refused_whole(state, message):
    pair = build()
    train(*pair, steps=1)
    untouched = copy.deepcopy(pair)
    with pytest.raises(ValueError, match=message):
        pair[1].load_state_dict(state())
    assert torch.equal(train(*pair), train(*untouched))


class Regression(lightning.LightningModule):
    def __init__(self, lr):
        super().__init__()
        self.lr = lr
        torch.manual_seed(0)
        self.net = nn.Linear(4, 3)

    def training_step(self, batch, _):
        return self.net(batch).square().mean()

    def configure_optimizers(self):
        sampler = SPLASampler(self.parameters(), self.lr, [L1(), Counting()], 0.8, num_data=6)
        return [sampler], [torch.optim.lr_scheduler.CosineAnnealingWarmRestarts(sampler, 3)]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("lr", [0.01, "auto"])
def test_lightning_resumes_from_its_checkpoint(tmp_path, lr):
    def fit(epochs, path=None):
        quiet = dict.fromkeys(["logger", "enable_checkpointing", "enable_progress_bar"], False)
        trainer, module = (
            lightning.Trainer(max_epochs=epochs, accelerator="cpu", **quiet),
            Regression(lr),
        )
        if path:
            torch.manual_seed(5)  # so that only the checkpoint can give the sampler its seed
        trainer.fit(module, torch.utils.data.DataLoader(X, batch_size=2), ckpt_path=path)
        return trainer, module.net.weight

    trainer, halfway = fit(2)
    trainer.save_checkpoint(tmp_path / "run.ckpt")
    resumed = fit(4, tmp_path / "run.ckpt")[1]
    assert torch.equal(resumed, fit(4)[1]) and not torch.equal(resumed, halfway)
