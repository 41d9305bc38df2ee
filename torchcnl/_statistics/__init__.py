"""What a spectrum shows, from its Cauchy transform G alone: means, quantiles and edges.

An *atom* is an eigenvalue that a fixed share of all equal. The density falls to zero at a *soft
edge*, and rises without bound at a *hard edge*. A point's *height* is its imaginary part.
"""
