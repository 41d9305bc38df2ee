"""Noise that is not white. Each model is a map that whitens it, and the way back."""
