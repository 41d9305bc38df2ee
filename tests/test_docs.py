"""The manual's snippets and the docstrings' run, and its tables agree with the code."""

import ast
import doctest
import graphlib
import importlib
import pkgutil
import re
import shlex

import numpy as np
import pytest
import torch
from helpers import ROOT

import torchcnl
from torchcnl._cli.main import main

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): ast.parse(path.read_text())
    for path in (ROOT / "torchcnl").rglob("*.py")
}


def blocks(page, language):
    return "".join(re.findall(rf"```{language}\n(.*?)```", page.read_text(), re.DOTALL))


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_python_snippets(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    code = blocks(page, "python")
    exec(code, {})
    assert capsys.readouterr().out.splitlines() == re.findall(r"print\(.*  # (.*)", code)


def test_command_snippets(tmp_path, monkeypatch, rng):
    monkeypatch.chdir(tmp_path)
    np.savetxt("data.csv", rng.normal(size=(40, 12)), delimiter=",")
    for name in ("base.pt", "tuned.pt"):
        torch.save(torch.nn.Linear(20, 20).state_dict(), name)
    lines = blocks(ROOT / "docs/command-line.md", "sh").splitlines()
    assert [main(shlex.split(line)[1:]) for line in lines] == [0] * 7


def test_links_lead_somewhere():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            path = page.parent / (target or page.name)
            assert path.exists(), f"{page.name}: {target}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", path.read_text().lower(), re.MULTILINE)
                assert anchor in [heading.replace(" ", "-") for heading in headings]


def test_the_api_page_has_every_public_name():
    text, reference = ((ROOT / f"docs/{page}.md").read_text() for page in ("api", "reference"))
    for name in torchcnl.__all__:
        assert getattr(torchcnl, name) and f"`{name}" in text
        assert re.search(rf"(:: |:: torchcnl\.|`){name}\b", reference)


def literal_text(node):
    return "".join(
        part.value if isinstance(part, ast.Constant) and isinstance(part.value, str) else " "
        for part in ast.walk(node)
    )


def test_the_table_of_warnings_matches_the_code():
    cells = re.findall(r'^\| (".*?") \|', (ROOT / "docs/warnings.md").read_text(), re.MULTILINE)
    quoted = re.findall(r'"(.*?)"', " ".join(cells))
    source = "".join(map(literal_text, MODULES.values()))
    assert not [words for words in quoted if words not in source]
    messages = [
        literal_text(node)
        for tree in MODULES.values()
        for node in ast.walk(tree)
        if isinstance(node, ast.Call) and re.search(r"(Flag|warn)$", ast.unparse(node.func))
    ]
    # A call with only a few words of its own passes on a message from elsewhere.
    messages = [text for text in messages if len(text.split()) > 4]
    assert len(messages) > 40
    assert not [text for text in messages if not any(words in text for words in quoted)]


def imports_of(name):
    package = name.split(".")[:-1]
    for node in ast.walk(MODULES[name]):
        if isinstance(node, ast.ImportFrom) and node.level:
            base = ".".join(
                [*package[: len(package) + 1 - node.level], *filter(None, [node.module])]
            )
            for alias in node.names:
                places = f"{base}.{alias.name}", f"{base}.{alias.name}.__init__", base
                yield next((place for place in places if place in MODULES), f"{base}.__init__")


def test_imports_follow_the_table_of_packages():
    table = (ROOT / "docs/architecture.md").read_text().partition("## Layout")[2].split("## ")[0]
    rows = re.findall(r"^\| (`.*?`) \|", table, re.MULTILINE)
    order = ["__init__", *re.findall(r"`(\w+)`", " ".join(rows[::-1])), "__main__"]
    graph = {name: set(imports_of(name)) for name in MODULES if name != "torchcnl.__init__"}
    for name, imported in graph.items():
        ours, *theirs = (order.index(module.split(".")[1]) for module in (name, *imported))
        assert max(theirs, default=0) <= ours, name
    graphlib.TopologicalSorter(graph).prepare()  # it raises on a circle


def test_docstrings():
    names = [name for _, name, _ in pkgutil.walk_packages(torchcnl.__path__, "torchcnl.")]
    modules = [importlib.import_module(n) for n in names if not n.endswith(("._cpu", "._cuda"))]
    results = [doctest.testmod(module) for module in modules]
    assert sum(r.failed for r in results) == 0 < sum(r.attempted for r in results)
