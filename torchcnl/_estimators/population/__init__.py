"""The eigenvalues of a population's covariance, from a sample of its rows.

`curve.py` reads a function of them off the sample, `fitting.py` fits a family of spectra to that
function, `families.py` has the families, and `estimate.py` averages them. Spectra are descending.
`p` counts the population's eigenvalues `b`, and `n` the sample's degrees of freedom.
"""
