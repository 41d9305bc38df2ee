"""The package's own exception and warning."""


class ConvergenceError(RuntimeError):
    """A fixed point was not found. No value is returned in its place."""


class ReliabilityWarning(UserWarning):
    """An estimate was returned with ``reliable=False``. The message says why."""
