"""For what holds with a high probability, and not on every draw."""

import functools

import pytest


def at_least(wanted, of):
    """The test must pass on so many of so many draws from its `rng`.

    Choose them from the share of draws that pass, so that under one seed in a hundred fails: 4 of 6
    for a share of 0.95, and 8 of 16 for 0.8. Code that passes 3 draws in 10 fails either of those
    93 times in 100.
    """

    def decorate(test):
        @functools.wraps(test)
        def repeated(*arguments, **fixtures):
            passed, failures = 0, []
            while passed < wanted:
                try:
                    test(*arguments, **fixtures)
                    passed += 1
                except (AssertionError, Warning, pytest.fail.Exception) as failure:
                    failures.append(failure)
                    if len(failures) > of - wanted:
                        raise

        return repeated

    return decorate
