import re
from pathlib import Path

import pytest

import torch_spla
import torch_spla.pyro

ROOT = Path(__file__).parent.parent
PAGES = {path.name: path for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]}
TEXTS = {name: path.read_text(encoding="utf-8") for name, path in PAGES.items()}
BLOCK = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)


@pytest.mark.parametrize("page", [name for name, text in TEXTS.items() if BLOCK.search(text)])
@pytest.mark.slow
def test_every_code_block_runs(page, tmp_path, monkeypatch):
    """A page's blocks build on one another. Each of the README's stands alone."""
    monkeypatch.chdir(tmp_path)
    names = {}
    for block in BLOCK.findall(TEXTS[page]):
        names = {} if page == "README.md" else names
        if "# warns" in block:
            with pytest.warns(torch_spla.SamplingWarning):
                exec(block, names)
        else:
            exec(block, names)


@pytest.mark.parametrize("page", PAGES)
def test_every_link_leads_somewhere(page):
    for file, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", BLOCK.sub("", TEXTS[page])):
        target = PAGES[page].parent / file if file else PAGES[page]
        assert target.exists(), file
        if anchor:
            titles = re.findall(r"^#+ (.*)", TEXTS[target.name], re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]


def test_the_api_page_has_every_public_name():
    names = {*torch_spla.__all__, *torch_spla.pyro.__all__, *torch_spla.theory.__all__}
    assert {name for name in names if not re.search(rf"[`.]{name}[`(]", TEXTS["api.md"])} == set()
