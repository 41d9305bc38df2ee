"""Accuracy and speed beside the rivals. Run `python -m benchmarks --help`."""
