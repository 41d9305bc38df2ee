"""Text for the terminal."""

import re

_WORDS = {
    "pass noise_std": "pass --noise-std",
    "refine=True": "--refine",
    "decompose(table).apply(rows)": "denoise --save and then torchcnl apply",
}


def printable(line: str) -> str:
    """Cells and names come from the file, and must not steer the terminal."""
    return "".join(c if c.isprintable() else " " for c in line)


def as_flags(message: str) -> str:
    """The library's messages name its arguments, and count rows and columns from 0."""
    message = re.sub(r'\b(missing|noise|outliers)="(\w+)"', r"--\1 \2", message)
    for ours, flag in _WORDS.items():
        message = message.replace(ours, flag)
    return re.sub(r"\b((?:row|column) \d+)(?=[;)]| has )", r"\1 (counting from 0)", message)
