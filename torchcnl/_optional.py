"""Imports of optional packages."""

from __future__ import annotations

import importlib
from types import ModuleType

_DISTRIBUTIONS = {"sklearn": "scikit-learn", "PIL": "pillow"}


def require(module: str, purpose: str) -> ModuleType:
    """Import `module`, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        top = module.partition(".")[0]
        package = _DISTRIBUTIONS.get(top, top)
        raise ImportError(
            f"{purpose} needs {package}; install it with: pip install {package}"
        ) from error
