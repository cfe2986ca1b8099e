import doctest
import importlib
import inspect
import os
import pkgutil
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import bmilang as bl

ROOT = Path(__file__).resolve().parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)


@pytest.mark.parametrize(
    "page", [p for p in PAGES if blocks(p, "(?:python|sh)")], ids=lambda p: p.name
)
def test_the_code_blocks_run(page, tmp_path):
    shutil.copytree(ROOT / "models", tmp_path / "models")
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    scripts = [
        ([sys.executable, "-c"], blocks(page, "python")),
        (["bash", "-ec"], blocks(page, "sh")),
    ]
    for command, code in scripts:
        run = subprocess.run(
            [*command, "\n".join(code)],
            cwd=tmp_path,
            env={**os.environ, "PATH": path},
            capture_output=True,
            text=True,
        )
        assert run.returncode == 0, run.stderr


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_the_links_lead_somewhere(page):
    for target, anchor in re.findall(
        r"\]\(([\w./-]*)#?([\w-]*)\)", page.read_text(encoding="utf-8")
    ):
        linked = page.parent / target if target else page
        assert linked.exists()
        headings = (
            re.findall(r"^#+ (.*)", linked.read_text(encoding="utf-8"), re.M) if anchor else []
        )
        assert not anchor or anchor in [
            re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings
        ]


def test_the_examples_in_docstrings_run():
    names = [
        m.name for m in pkgutil.walk_packages(bl.__path__, "bmilang.") if "__main__" not in m.name
    ]
    outcomes = [doctest.testmod(importlib.import_module(name)) for name in names]
    assert sum(o.attempted for o in outcomes) > 20 and not any(o.failed for o in outcomes)


def test_every_public_name_has_a_docstring():
    public = {name: getattr(bl, name) for name in bl.__all__}
    for module in (bl.controllers, bl.plants, bl.plot):
        public |= {f"{module.__name__}.{name}": getattr(module, name) for name in module.__all__}
    for name, owner in list(public.items()):
        members = inspect.getmembers(
            owner, lambda m: inspect.isfunction(m) or isinstance(m, property)
        )
        public |= {
            f"{name}.{key}": m for key, m in members if key[0] != "_" and inspect.isclass(owner)
        }
    assert [name for name, item in public.items() if not inspect.getdoc(item)] == []
