"""Denoises the singular vectors too, where they are smooth, sparse or clustered."""
