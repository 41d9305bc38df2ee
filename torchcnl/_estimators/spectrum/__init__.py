"""One spectrum under white noise: its rank, noise level, fitted model and shrinkage."""
