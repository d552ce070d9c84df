"""How much memory a step takes, from the sizes alone. Nothing here imports cvxpy or traces."""


def step_memory(
    surrogates: str,
    antennas: int,
    users: int,
    targets: int,
    elements: int,
    eavesdroppers: int = 0,
    radar_beams: int = 0,
) -> float:
    """Bytes at the peak of a step. The factors are measured, with Clarabel."""
    height, width = table_shape(surrogates, antennas, users, targets, eavesdroppers, radar_beams)
    cascade = (users + targets + eavesdroppers) * antennas * elements
    return 40.0 * height * width + 1200 * cascade + 6000 * elements


def table_shape(
    surrogates: str,
    antennas: int,
    users: int,
    targets: int,
    eavesdroppers: int = 0,
    radar_beams: int = 0,
) -> tuple[int, int]:
    """The shape of the dense table of `convex.formulation.coefficients`.

    `radar_beams` is their number, if it is not the family's own.
    """
    others, leaks = targets + eavesdroppers, (eavesdroppers or targets) * users
    rows = users + others
    beams = users + (radar_beams or (antennas if surrogates == "paper" else min(others, antennas)))
    height = 2 + users + targets + leaks + 2 * (users + antennas) * beams
    width = 2 + users + leaks + 2 * antennas * (rows + beams)
    if surrogates == "paper":
        parts, powers = users * (beams - 1) + leaks, users + others * beams
        squares = 4 * parts + powers
        return height + 4 * leaks + squares * (2 * antennas + 2), width + 2 * parts + powers
    return height + 3 * leaks + (rows + beams) * (2 * antennas + 2), width + rows + beams
