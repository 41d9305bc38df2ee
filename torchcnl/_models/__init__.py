"""The two built-in models, and what they share with polynomial models."""
