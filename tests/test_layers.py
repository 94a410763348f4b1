import ast
import graphlib
import importlib.util
from pathlib import Path

import ttgpu

LAYERS = [
    "_renamed",
    "_backend",
    "_tensors",
    "_operators",
    "_transforms",
    "_problem",
    "_inverses",
    "_certify",
    "_methods",
    "_equations",
    "_fitting",
    "_driver",
    "_statistics",
    "_classifier",
    "gallery",
    "_files",
    "_cli",
    "__main__",
]
PACKAGE = Path(ttgpu.__file__).parent


def imports():
    """The modules of the package that each one imports, also inside functions."""
    graph = {}
    for path in set(PACKAGE.rglob("*.py")) - set(PACKAGE.rglob("__init__.py")):
        parts = path.relative_to(PACKAGE.parent).with_suffix("").parts
        found = graph[".".join(parts)] = set()
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                name = importlib.util.resolve_name(
                    "." * node.level + (node.module or ""), ".".join(parts[:-1])
                )
                found |= {name} if node.module else {f"{name}.{alias.name}" for alias in node.names}
    return {module: {name for name in found if name in graph} for module, found in graph.items()}


def test_each_layer_imports_only_from_those_below():
    graph = imports()
    assert "ttgpu._driver.plan" in graph["ttgpu._driver.pipeline"]
    for module, imported in graph.items():
        layer = LAYERS.index(module.split(".")[1])
        assert all(LAYERS.index(name.split(".")[1]) <= layer for name in imported), module


def test_no_import_cycles():
    assert len(list(graphlib.TopologicalSorter(imports()).static_order())) == len(imports())


def test_every_public_name_loads_and_is_documented():
    reference = (PACKAGE.parent / "docs" / "reference.md").read_text(encoding="utf-8")
    for name in ttgpu.__all__:
        assert getattr(ttgpu, name).__doc__
        assert f"`{name}" in reference
