"""The rules of docs/architecture.md: imports point down, and Firedrake's private names stay in one module."""

import ast
import re
import warnings
from graphlib import TopologicalSorter
from pathlib import Path

import pytest
from support import unit_mesh

from firedrake_dwr import internals

PACKAGE = Path(internals.__file__).parent
MODULES = {".".join(path.relative_to(PACKAGE).with_suffix("").parts): path for path in PACKAGE.rglob("*.py")}


def imports_of(module):
    for node in ast.walk(ast.parse(MODULES[module].read_text())):
        if isinstance(node, ast.ImportFrom) and node.level:
            base = [*module.split(".")[: -node.level], *filter(None, [node.module])]
            names = {".".join(base), *(".".join([*base, alias.name]) for alias in node.names)}
            yield from names & set(MODULES)


def test_imports_point_down_the_table_and_form_no_circle():
    layers = re.findall(r"^\| `(\w+)/` \|", (PACKAGE.parent / "docs" / "architecture.md").read_text(), re.M)
    assert set(layers) == {module.split(".")[0] for module in MODULES if "." in module}

    def depth(module):
        return layers.index(module.split(".")[0]) if "." in module else len(layers)

    graph = {module: set(imports_of(module)) for module in MODULES if module != "__init__"}
    assert not [(module, other) for module in graph for other in graph[module] if depth(other) < depth(module)]
    assert len(list(TopologicalSorter(graph).static_order())) == len(graph)


def test_unstable_names_stay_in_internals():
    unstable = re.compile(r"\b(pyop2|tsfc|loopy|dof_dset|cell_set|cell_node_list|cell_closure|topology_dm)\b")
    assert [module for module, path in MODULES.items() if unstable.search(path.read_text())] == ["internals"]


def test_a_name_that_has_gone_fails_loudly(monkeypatch):
    with pytest.raises(RuntimeError, match="no longer has object.cell_set"):
        internals.owned_cell_count(object())
    mesh = unit_mesh("triangle")
    owner = next(c for c in type(mesh.topology).__mro__ if "_exterior_facet_numbers_classes_set" in vars(c))
    monkeypatch.delattr(owner, "_exterior_facet_numbers_classes_set")
    with pytest.raises(RuntimeError, match="no longer has .*_exterior_facet_numbers_classes_set"):
        internals.relabelled(mesh, {})


def test_an_untested_release_is_named_once():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for release in "2026.10.3", "2027.4.0", "2027.4.0":
            internals.warn_of_untested_release(release)
    assert len(caught) == 1 and "Firedrake 2027.4.0" in str(caught[0].message)
