"""The noise models, the choice among them, and how much of the noise is removed.

Each of the `models` gives a *whitening*: a map that makes its noise independent and of one
variance. The whitened matrix is solved as white noise is, and leaves a record of `evidence`.
`policy` chooses among the records, and `spare` puts back what is not noise.
"""
