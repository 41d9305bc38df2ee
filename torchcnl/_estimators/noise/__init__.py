"""The noise models, and the choice among them.

Each model gives a *whitening*: a map that makes its noise independent and of one variance. The
whitened matrix is then solved as white noise is, and the result is mapped back. `select.py` tries
the models, `ranking.py` chooses, and `model.py` says what a new model must define.
"""
