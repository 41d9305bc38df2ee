"""From the singular values of a matrix with white noise to its rank, noise level and shrinkage."""
