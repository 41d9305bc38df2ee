"""The estimators: arrays in, results out, with nothing to tune.

`signal/` finds a rank, a noise level and a clean copy, and `covariance/` a covariance. Each has a
`pipeline.py` that reads from top to bottom. docs/architecture.md follows one call through them.

Matrices are made tall first: `p` rows and `d <= p` columns, with descending singular values `s`.
`beta` is 1 for real entries and 2 for complex ones. The *bulk* is the singular values of the noise,
and its *edge* their upper limit. A signal *fades* if it runs into the bulk with no gap. A
*threshold* is the smallest signal that can show outside the bulk.
"""
