"""Every public name is documented in Google's style, and every `>>>` example runs."""

import doctest
import importlib
import inspect
import re
from pathlib import Path

import pytest

import torch_spla
import torch_spla.files
import torch_spla.pyro
from torch_spla.training.collector import DrawCollector

ROOT = Path(__file__).parent.parent
WITH_EXAMPLES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
    for path in sorted((ROOT / "torch_spla").rglob("*.py"))
    if ">>> " in path.read_text(encoding="utf-8")
]
PUBLIC = {
    f"{module.__name__}.{name}": getattr(module, name)
    for module in (torch_spla, torch_spla.pyro, torch_spla.theory, torch_spla.files)
    for name in module.__all__
    if not inspect.ismodule(getattr(module, name))
} | {"DrawCollector": DrawCollector}
NOT_BUILT_BY_USERS = (torch_spla.Posterior, DrawCollector)
MANUAL = "".join(path.read_text(encoding="utf-8") for path in ROOT.glob("docs/*.md"))


def is_ours(thing):
    return getattr(thing, "__module__", "").startswith("torch_spla")


def public_members():
    """The methods and properties of public classes that the manual names, where first defined.

    An override, such as a term's `prox`, is described by the method that it overrides.
    """
    members = {}
    for public in filter(inspect.isclass, PUBLIC.values()):
        for name in dir(public):
            owners = [base for base in public.__mro__ if name in vars(base)]
            if name.startswith("_") or not is_ours(owners[-1]):
                continue
            member = getattr(owners[-1], name)
            is_code = inspect.isroutine(member) or isinstance(member, property)
            if is_code and re.search(rf"[`.]{name}[`(]", MANUAL):
                members[f"{owners[-1].__name__}.{name}"] = member
    return members


MEMBERS = public_members()


def documented(docstring, title):
    """The names that a section describes. One entry may describe several: `a, b: text`."""
    section = re.search(rf"^{title}:\n((?: .*\n|\n)*)", docstring + "\n", re.MULTILINE)
    entries = re.findall(r"^ {4}([*\w][*\w, ]*)(?:\(.*?\))?:", section[1] if section else "", re.M)
    return {name.strip(" *") for entry in entries for name in entry.split(",")}


def assert_describes_its_call(function):
    docstring, signature = inspect.getdoc(function) or "", inspect.signature(function)
    assert docstring
    assert signature.parameters.keys() - {"self"} - documented(docstring, "Args") == set()
    if signature.return_annotation not in (None, "None"):
        assert re.search(r"^(Returns|Yields):$", docstring, re.MULTILINE)


@pytest.mark.parametrize("module", WITH_EXAMPLES)
def test_the_examples_run(module, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS)
    for example in doctest.DocTestFinder().find(importlib.import_module(module), globs={}):
        runner.run(example)
    assert runner.tries and not runner.failures


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_name_has_its_arguments_result_and_an_example(name):
    public = PUBLIC[name]
    docstring = inspect.cleandoc(public.__doc__ or "")
    assert re.search(r"^Examples?:$", docstring, re.MULTILINE) and ">>> " in docstring
    if not inspect.isclass(public):
        assert_describes_its_call(public)
    elif public not in NOT_BUILT_BY_USERS and (
        is_ours(public.__init__) or issubclass(public, tuple)
    ):
        described = documented(docstring, "Args") | documented(docstring, "Attributes")
        assert inspect.signature(public).parameters.keys() - described == set()


@pytest.mark.parametrize("name", MEMBERS)
def test_a_public_method_has_its_arguments_and_result(name):
    if isinstance(MEMBERS[name], property):
        assert MEMBERS[name].__doc__
    else:
        assert_describes_its_call(MEMBERS[name])
