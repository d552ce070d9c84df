"""The size limit of the methods that hold dense matrices: each estimates its memory beforehand."""

# Bytes, on top of the problem itself and the half GB that Python and JAX take.
MOST_MEMORY = 2e9


def require_memory(
    method: str, needed: float, antennas: int, users: int, targets: int, elements: int
) -> None:
    """Refuse a problem for which the method estimates that it needs too many bytes."""
    if needed > MOST_MEMORY:
        raise ValueError(
            f"{method} would need about {needed / 1e9:,.1f} GB for antennas={antennas:,}, "
            f"users={users:,}, targets={targets:,} and elements={elements:,}, past its size limit "
            f"of {MOST_MEMORY / 1e9:g} GB: use isacjax.solve(problem, isacjax.Auto())"
        )
