"""The losses.

`spectrum.py` is `SpectrumLoss`, and `cauchy_noise.py` the paper's loss. Both blur a spectrum with a
Cauchy kernel of width `gamma`. The first reads it at fixed points, the *nodes*, where the share of
the blurred spectrum is a *mass*. Each `fused*.py` is a kernel's form of something defined here.
"""
