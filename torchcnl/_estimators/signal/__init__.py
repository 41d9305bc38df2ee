"""Rank, noise level and a clean copy of a noisy matrix."""
