"""The stages of a fitted whitening map, and what they are fitted to."""
