"""A covariance matrix from few samples."""
