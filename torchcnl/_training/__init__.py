"""`fit`, and what it is made of.

`fit.py` picks one of two algorithms: `spectrum_loss.py`, the default, or `paper.py`. Either makes a
`Trainer`, which `loop.py` runs. All trainers update by `adam.py`. They take their gradient
`by_autograd.py` or, for the built-in models under the default, `by_hand.py`, which is faster.
"""
