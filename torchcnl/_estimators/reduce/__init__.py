"""Steps that make a problem simpler, and are undone on its solution."""
