"""The package's structure: no circular imports, and no access to a posterior's private state."""

import ast
import graphlib
import importlib.util
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
FILES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in sorted((ROOT / "torch_spla").rglob("*.py"))
}
TREES = {module: ast.parse(path.read_text(encoding="utf-8")) for module, path in FILES.items()}


def imports(module):
    """The package's modules that it imports anywhere, also in functions or for type checking."""
    package = module if FILES[module].stem == "__init__" else module.rpartition(".")[0]
    names = set()
    for node in ast.walk(TREES[module]):
        if isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            base = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            members = (f"{base}.{alias.name}" for alias in node.names)
            names |= {member if member in FILES else base for member in members}
    return names & FILES.keys()


def top_folder(module):
    return ".".join(module.split(".")[:2])


@pytest.mark.parametrize("unit", [str, top_folder], ids=["modules", "folders"])
def test_no_imports_are_circular(unit):
    graph = {unit(module): set() for module in FILES}
    for module in FILES:
        graph[unit(module)] |= {unit(other) for other in imports(module)} - {unit(module)}
    assert any(graph.values())
    graphlib.TopologicalSorter(graph).prepare()  # its CycleError lists the circle


def is_on_self(node):
    return isinstance(node.value, ast.Name) and node.value.id == "self"


def attributes(tree):
    return [node for node in ast.walk(tree) if isinstance(node, ast.Attribute)]


def test_nothing_outside_its_folder_touches_a_posteriors_private_attributes():
    body = TREES["torch_spla.posterior.result"].body
    (posterior,) = (node for node in body if getattr(node, "name", None) == "Posterior")
    names = {node.attr for node in attributes(posterior) if is_on_self(node)}
    names |= {node.name for node in posterior.body if isinstance(node, ast.FunctionDef)}
    private = {name for name in names if name.startswith("_") and not name.startswith("__")}
    assert private
    uses = [
        f"{module}:{node.lineno} {node.attr}"
        for module, tree in TREES.items()
        if top_folder(module) != "torch_spla.posterior"
        for node in attributes(tree)
        if node.attr in private and not is_on_self(node)
    ]
    assert uses == []


def test_at_most_a_dozen_files_are_at_the_top_of_the_tests():
    assert len(list((ROOT / "tests").glob("*.py"))) <= 12
