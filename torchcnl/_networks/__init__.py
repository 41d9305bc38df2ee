"""The spectra of a network's layers."""
