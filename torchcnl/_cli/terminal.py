"""Text that is safe to print."""


def printable(line: str) -> str:
    """Cells and names come from the file, and must not steer the terminal."""
    return "".join(c if c.isprintable() else " " for c in line)
