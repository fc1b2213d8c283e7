"""Programs and checkpoints of release 0.1 go on working. Their files are never edited."""

import re
from pathlib import Path

import pytest
import torch

from torch_spla import L1, EdgeTV, SamplingWarning, SPLASampler

RELEASE = Path(__file__).parent / "data" / "release_0_1"
BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = ["README", "files", "formats", "graphs", "paper", "pyro", "terms", "training", "tuning"]


@pytest.mark.parametrize("page", PAGES)
def test_the_released_code_blocks_run(page, tmp_path, monkeypatch):
    """A page's blocks build on one another. Each of the README's stands alone."""
    blocks = BLOCK.findall((RELEASE / f"{page}.txt").read_text(encoding="utf-8"))
    assert blocks
    monkeypatch.chdir(tmp_path)
    names = {}
    for block in blocks:
        names = {} if page == "README" else names
        if "# warns" in block:
            with pytest.warns(SamplingWarning):
                exec(block, names)
        else:
            exec(block, names)


def build(momentum, seed):
    x = torch.linspace(-1, 1, 5).requires_grad_()
    terms = [L1(0.5), EdgeTV([[0, 1, 2, 3, 0], [1, 2, 3, 4, 2]])]
    return x, SPLASampler({"x": x}, 0.05, terms, momentum, seed=seed)


def run(x, sampler, steps):
    for _ in range(steps):
        sampler.zero_grad()
        (x - 1).square().sum().backward()
        sampler.step()
    return x.detach().clone()


@pytest.mark.parametrize("momentum", [None, 0.8])
def test_a_released_checkpoint_continues_as_it_would_have(backend, momentum):
    saved = torch.load(RELEASE / "checkpoints.pt")[backend][momentum]
    x, sampler = build(momentum, seed=99)
    x.data.copy_(saved["x"])
    sampler.load_state_dict(saved["sampler"])
    # Processors differ in their last bits. A changed rule is off by far more.
    torch.testing.assert_close(run(x, sampler, 20), saved["twenty_steps_later"], atol=1e-5, rtol=0)
