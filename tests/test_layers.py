"""The layout that docs/internals/architecture.md describes."""

import ast
import re
from collections import defaultdict
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
FILES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in (ROOT / "torch_pgmm").rglob("*.py")
    if path.parent.name != "torch_pgmm" or not path.name.startswith("__")
}


def layers():
    table = (ROOT / "docs" / "internals" / "architecture.md").read_text().split("## Layers")[1].split("\n## ")[0]
    rows = re.findall(r"^\| (`.*?) \|", table, re.MULTILINE)
    return {name: depth for depth, row in enumerate(rows) for name in re.findall(r"`(\w+)/?`", row)}


def imports(module):
    """Those inside functions and for type checking too."""
    path, found = FILES[module], set()
    package = module if path.name == "__init__.py" else module.rpartition(".")[0]
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            parent = [package.rsplit(".", node.level - 1)[0]] if node.level else []
            source = ".".join(filter(None, [*parent, node.module]))
            found |= {name if (name := f"{source}.{alias.name}") in FILES else source for alias in node.names}
        elif isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
    return (found & FILES.keys()) - {module}


def test_imports_point_down_the_layers():
    depth = layers()
    assert {module.split(".")[1] for module in FILES} == set(depth)
    upward = [(a, b) for a in FILES for b in imports(a) if depth[b.split(".")[1]] < depth[a.split(".")[1]]]
    assert not upward


def test_there_is_no_import_circle():
    assert len(list(TopologicalSorter({module: imports(module) for module in FILES}).static_order())) == len(FILES)


@pytest.mark.parametrize("level", [2, 3])
def test_there_is_no_circle_between_packages(level):
    """Among the top packages, and among the packages within each of them."""

    def package(module):
        name = ".".join(module.split(".")[:level])
        return name if name.count(".") == level - 1 and (level == 2 or FILES[name].name == "__init__.py") else None

    graph = defaultdict(set)
    for module in filter(package, FILES):
        graph[package(module)] |= {package(other) for other in imports(module)} - {package(module), None}
    assert len(list(TopologicalSorter(graph).static_order())) >= len(graph) > 1


def test_few_modules_are_loose_and_few_private_names_are_shared():
    assert sum(path.parent.name == "torch_pgmm" for path in FILES.values()) <= 6
    assert sum(path.read_text().count("SLF001") for path in FILES.values()) <= 5
