"""Programs and checkpoints of each release go on working. Their files are never edited."""

import ast
import json
import pkgutil
import re
from pathlib import Path

import pytest
import torch

from torch_spla import L1, EdgeTV, SamplingWarning, SPLASampler

DATA = Path(__file__).parent / "data"
BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
NAMES = json.loads((DATA / "release_0_2" / "names.json").read_text(encoding="utf-8"))


def pages(release):
    files = sorted((DATA / release).glob("*.txt"))
    return {file.stem: BLOCK.findall(file.read_text(encoding="utf-8")) for file in files}


FIRST, SECOND = pages("release_0_1"), pages("release_0_2")
PROGRAMS = [pytest.param(page, blocks, id=f"0.1-{page}") for page, blocks in FIRST.items()] + [
    pytest.param(page, blocks, id=f"0.2-{page}", marks=pytest.mark.slow)
    for page, blocks in SECOND.items()
    if blocks != FIRST.get(page)
]


@pytest.mark.parametrize(("page", "blocks"), PROGRAMS)
def test_the_released_code_blocks_run(page, blocks, tmp_path, monkeypatch):
    """A page's blocks build on one another. Each of the README's stands alone."""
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


def test_what_the_released_code_blocks_import_is_still_there():
    for blocks in [*FIRST.values(), *SECOND.values()]:
        for node in ast.walk(ast.parse("\n".join(blocks))):
            if isinstance(node, ast.Import | ast.ImportFrom) and "torch_spla" in ast.unparse(node):
                exec(ast.unparse(node), {})


@pytest.mark.parametrize("owner", NAMES)
def test_every_released_name_is_still_there(owner):
    """`owner` is a module or a class."""
    resolved = pkgutil.resolve_name(owner)
    assert [name for name in NAMES[owner] if not hasattr(resolved, name)] == []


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
    saved = torch.load(DATA / "release_0_1" / "checkpoints.pt")[backend][momentum]
    x, sampler = build(momentum, seed=99)
    x.data.copy_(saved["x"])
    sampler.load_state_dict(saved["sampler"])
    # Processors differ in their last bits. A changed rule is off by far more.
    torch.testing.assert_close(run(x, sampler, 20), saved["twenty_steps_later"], atol=1e-5, rtol=0)
