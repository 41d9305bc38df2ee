"""Redraws the pictures in docs/images, by running the pages that show them."""

import contextlib
import re
import runpy
import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np
import torch
from matplotlib.figure import Figure
from sklearn.datasets import load_breast_cancer

import torchcnl

DOCS = Path(__file__).resolve().parent


def draw_the_idea() -> None:
    """The picture that opens method.md."""
    rng, (p, d), a = np.random.default_rng(1), (600, 200), np.array([52.0, 44, 36, 30])
    Y = rng.normal(size=(p, d))
    Y[range(len(a)), range(len(a))] += a
    s, estimate = np.linalg.svd(Y, compute_uv=False), torchcnl.estimate_signal(Y)
    figure = Figure(figsize=(10.5, 3.3), dpi=120, layout="constrained")
    left, middle, right = figure.subplots(1, 3)

    left.hist([s[len(a) :], s[: len(a)]], np.arange(8, 62, 1.5), stacked=True, color=["C0", "C3"])
    left.axvline(estimate.noise_edge, color="0.3", ls="--", lw=1)
    for text, x, y in (("noise: the bulk", 10, 15.5), ("noise edge", 40, 11), ("signal", 46, 2)):
        left.text(x, y, text, color={"signal": "C3", "noise edge": "0.3"}.get(text, "C0"))
    left.set(title="Noise, and a signal of rank 4", xlabel="singular value", ylabel="count")
    left.set(ylim=(0, 17), yticks=range(0, 16, 5))

    z = torch.linspace(2, 65, 600, dtype=torch.float64) + 1j
    data = (1 / (z[:, None] ** 2 - torch.from_numpy(s) ** 2)).mean(1)
    middle.fill_between(z.real, -2 * (z * data).imag / np.pi, alpha=0.35, lw=0, label="data")
    wrong = torchcnl.SPN(p, d, estimate.model.a.detach(), 1.3 * d**0.5)
    for model, style, label in (
        (wrong, "C7--", "30% more noise"),
        (estimate.model, "C1", "fitted"),
    ):
        middle.plot(z.real, -2 * (z * model(z * z).detach()).imag / np.pi, style, label=label)
    middle.set(title="The loss compares blurred spectra", xlabel="singular value", yticks=[])
    middle.set(ylabel="density", ylim=(0, 0.055))
    middle.legend()

    table = load_breast_cancer().data
    values = np.linalg.svd((table - table.mean(0)) / table.std(0), compute_uv=False)
    right.semilogy(np.arange(1, len(values) + 1), values, "o", ms=4)
    right.set(title="A real table: no bulk, no gap", xlabel="component", ylabel="singular value")
    figure.savefig("idea.png")


with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
    draw_the_idea()
    for page in [DOCS.parent / "README.md", *sorted(DOCS.glob("gallery/*.md"))]:
        torch.manual_seed(0)
        exec("".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)), {})
    sys.argv[1:] = [folder]
    runpy.run_path(str(DOCS.parent / "examples/polynomials.py"), run_name="__main__")
    sys.argv[1:] = ["--data", "/usr/share/datasets/fashion-mnist", "--log-dir", folder]
    runpy.run_path(str(DOCS.parent / "examples/generator.py"), run_name="__main__")
    for picture in Path(folder).glob("*.png"):
        shutil.copy(picture, DOCS / "images")
