"""The spectra of a network's layers: a table of them, a monitor, and a penalty on them."""
