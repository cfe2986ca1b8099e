"""The package keeps the plan that docs/architecture.md shows."""

import ast
import re


def sources(root):
    return [p for p in (root / "bmilang").rglob("*.py") if "language" not in p.parts[-3:]]


def test_no_folder_is_too_long_to_take_in(root):
    folders = {path.parent for path in (root / "bmilang").rglob("*.py")}
    assert [f.name for f in folders if len(list(f.glob("*.py"))) > 14] == []


def test_the_internal_interface_is_documented(root):
    page = (root / "docs" / "architecture.md").read_text(encoding="utf-8")
    listed = {"_replace", *re.findall(r"`(_\w+)`", page.partition("## The internal interface")[2])}
    for path in sources(root):
        text = path.read_text(encoding="utf-8")
        own = set(re.findall(r"(?:def |self\.|^ +)(_\w+)", text, re.M))
        used = {n.attr for n in ast.walk(ast.parse(text)) if isinstance(n, ast.Attribute)}
        assert {name for name in used if re.match("_[a-z]", name)} <= listed | own, path.name


def test_only_the_judge_makes_a_result_or_changes_its_verdict(root):
    makers = set()
    for path in (root / "bmilang").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            name = getattr(getattr(node, "func", None), "id", None)
            fields = {keyword.arg for keyword in getattr(node, "keywords", ())}
            if (name == "Result" and "status" in fields) or (
                name == "replace" and fields & {"status", "message"}
            ):
                makers.add(path.name)
    # A comparison has rows of its own, with a status for a method that could not run.
    assert makers - {"compare.py"} == {"judge.py"}
