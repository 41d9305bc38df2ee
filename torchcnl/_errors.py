"""The package's own exception and warning."""

import contextlib
import inspect
import warnings
from collections.abc import Iterator
from contextvars import ContextVar

_INNER = "torchcnl.", "torch.", "contextlib"  # the last wraps some calls
_QUIET = ContextVar("quiet", default=False)


class ConvergenceError(RuntimeError):
    """A fixed point was not found. No value is returned in its place."""


class SingularError(ValueError):
    """A model inverts a matrix that is singular at its present parameters."""


class ReliabilityWarning(UserWarning):
    """An estimate was returned with ``reliable=False``. The message says why."""


@contextlib.contextmanager
def quietly() -> Iterator[None]:
    """Turns `warn` off in this thread. Python's own filters are shared by all threads."""
    token = _QUIET.set(True)
    try:
        yield
    finally:
        _QUIET.reset(token)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """A warning that points at the caller's own line, however deep in the package it arises."""
    if _QUIET.get():
        return
    level, frame = 1, inspect.currentframe()
    while frame and frame.f_globals.get("__name__", "").startswith(_INNER):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)
