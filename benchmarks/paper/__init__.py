"""Reruns the experiments of the paper. Run `python -m benchmarks.paper --help`."""
