"""Optimisers: the Adam loop with its logging, and Fisher scoring."""
