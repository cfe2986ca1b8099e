"""The only circles of imports are the two that operator overloading forces."""

import ast
import subprocess
import sys

import grimp
import numpy as np
import pytest
from scipy.sparse.csgraph import connected_components

# Each circle, with the imports that close it. pyproject.toml gives the reason for each.
CIRCLES = {
    "expressions.expression": (10, {"expressions.algebra", "constraints", "atoms.elementary"}),
    "systems.statespace": (6, {"systems.interconnect", "systems.division"}),
}

FIRST_IMPORTS = """import importlib, sys
for name in sys.argv[1:]:
    for loaded in [module for module in sys.modules if module.startswith("bmilang.language")]:
        del sys.modules[loaded]
    vars(importlib.import_module("bmilang")).pop("language", None)
    importlib.import_module(name)
"""


@pytest.fixture
def imports():
    """Imports inside functions count; those for type checking do not."""
    return grimp.build_graph("bmilang", exclude_type_checking_imports=True, cache_dir=None)


def circles(imports):
    modules = np.array(sorted(imports.modules))
    edges = [np.isin(modules, [*imports.find_modules_directly_imported_by(m)]) for m in modules]
    count, labels = connected_components(np.array(edges), connection="strong")
    components = (modules[labels == label].tolist() for label in range(count))
    return [component for component in components if len(component) > 1]


def test_the_only_circles_are_those_of_operators(imports):
    found = circles(imports)
    for owner, (most_files, builders) in CIRCLES.items():
        owner = f"bmilang.language.{owner}"
        assert [c for c in found if owner in c and len(c) > most_files] == []
        for builder in builders:
            imports.remove_import(importer=owner, imported=f"bmilang.language.{builder}")
    assert circles(imports) == []


def test_the_language_hides_no_other_import_behind_a_string(root):
    """Two exceptions call a public function: `Measure.value` calls `bl.worst_case`, and the
    operators of an expression convert another library's system by `bl.series`.
    """
    hidden = []
    for path in (root / "bmilang" / "language").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            name = getattr(node, "id", None) or getattr(node, "attr", None)
            if name in ("import_module", "__import__", "modules"):
                hidden.append(f"{path.parent.name}/{path.name}")
    assert sorted(hidden) == ["expressions/expression.py", "measures/base.py"]


def test_any_module_of_a_circle_can_be_imported_first(imports, root):
    modules = [module for circle in circles(imports) for module in circle]
    subprocess.run([sys.executable, "-c", FIRST_IMPORTS, *modules], cwd=root, check=True)
