"""Redraws the pictures in docs/images, by running the pages that show them."""

import contextlib
import re
import runpy
import shutil
import sys
import tempfile
from pathlib import Path

import torch

DOCS = Path(__file__).resolve().parent

with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
    for page in [DOCS.parent / "README.md", *sorted(DOCS.glob("gallery/*.md"))]:
        torch.manual_seed(0)
        exec("".join(re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)), {})
    sys.argv[1:] = [folder]
    runpy.run_path(str(DOCS.parent / "examples/polynomials.py"), run_name="__main__")
    for picture in Path(folder).glob("*.png"):
        shutil.copy(picture, DOCS / "images")
