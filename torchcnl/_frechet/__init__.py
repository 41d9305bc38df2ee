"""The Fréchet distance between two populations, from few samples.

With means ``m`` and covariances ``C``, it is ``|m1 - m2|^2 + tr C1 + tr C2 - 2 sum sqrt(b)``, where
``b`` are the eigenvalues of ``C1 C2``. Only the last sum is hard to estimate, and `formula.py` does
that. `summary.py` reads a side, `reference.py` prepares one, and `interval.py` gives the error.
"""
