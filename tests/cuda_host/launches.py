"""The launches of each CUDA routine, by which the pretend device counts. A test holds the fused
losses' to their source."""

_SOLVE, _BACKWARD = 2, 3  # a backward pass over 256 points or more takes one more


def of(name, arguments):
    if name != "objective":
        return {"solve": _SOLVE, "backward": _BACKWARD}.get(name, 1)
    by_matrix, known = arguments[2:4]
    return 4 + _SOLVE * (2 - known) + _BACKWARD * (1 + by_matrix)
