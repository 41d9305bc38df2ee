"""The snippets in the manual and the docstrings run, and print what they say."""

import doctest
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
    assert [main(shlex.split(line)[1:]) for line in lines] == [0] * 6


def test_links_lead_somewhere():
    for page in PAGES:
        for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            path = page.parent / (target or page.name)
            assert path.exists(), f"{page.name}: {target}"
            if anchor:
                headings = re.findall(r"^#+ (.*)", path.read_text().lower(), re.MULTILINE)
                assert anchor in [heading.replace(" ", "-") for heading in headings]


def test_the_api_page_has_every_public_name():
    text = (ROOT / "docs/api.md").read_text()
    for name in torchcnl.__all__:
        assert getattr(torchcnl, name) and f"`{name}" in text


def test_docstrings():
    names = [name for _, name, _ in pkgutil.walk_packages(torchcnl.__path__, "torchcnl.")]
    modules = [importlib.import_module(n) for n in names if not n.endswith(("._cpu", "._cuda"))]
    results = [doctest.testmod(module) for module in modules]
    assert sum(r.failed for r in results) == 0 < sum(r.attempted for r in results)
