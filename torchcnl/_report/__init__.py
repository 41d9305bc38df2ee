"""Results as pictures, plain words and JSON."""
