"""Compiles and calls baselines.cpp."""

from __future__ import annotations

import ast
import ctypes
import functools
import os
import subprocess
import tempfile
from pathlib import Path

from torch import Tensor

HERE = Path(__file__).parent


@functools.cache
def library() -> ctypes.CDLL:
    """baselines.cpp, compiled with the flags in setup.py."""
    nodes = ast.parse((HERE.parent / "setup.py").read_text()).body
    (flags,) = (
        ast.literal_eval(node.value)
        for node in nodes
        if isinstance(node, ast.Assign) and ast.unparse(node.targets[0]) == "FLAGS"
    )
    with tempfile.TemporaryDirectory() as folder:
        target, compiler = Path(folder, "baselines.so"), os.environ.get("CXX", "c++")
        command = [compiler, *flags, "-shared", "-fPIC", HERE / "baselines.cpp", "-o", target]
        subprocess.run(command, check=True)
        built = ctypes.CDLL(str(target))
    pointer, integer = ctypes.c_void_p, ctypes.c_int
    built.nested_iteration.argtypes = [
        integer,
        pointer,
        integer,
        pointer,
        integer,
        ctypes.c_double,
        pointer,
    ]
    built.bare_sweeps.argtypes = [integer, pointer, integer]
    return built


def nested(z: Tensor, a: Tensor, sigma: float, vectorised: bool = False) -> Tensor:
    """The loss, the mean count of iterations, and the gradient by sigma and by a. In float64."""
    z, a, out = z.contiguous(), a.contiguous(), a.new_empty(len(a) + 3)
    library().nested_iteration(
        vectorised, z.data_ptr(), len(z), a.data_ptr(), len(a), sigma, out.data_ptr()
    )
    return out


def bare_sweeps(count: int, a: Tensor) -> None:
    library().bare_sweeps(count, a.data_ptr(), len(a))
