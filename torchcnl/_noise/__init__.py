"""What the law of pure noise says about singular values, before any model is fitted."""
