"""The Cauchy noise loss."""
