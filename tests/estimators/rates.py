"""For what holds with a high probability, and not on every draw."""

import functools

import pytest


def at_least(wanted, of):
    """The test must pass on so many of so many draws from its `rng`."""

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
