"""The size limit of the methods that hold dense matrices: each estimates its memory beforehand."""

from typing import Any

# Bytes, on top of the problem itself and the half GB that Python and JAX take.
MOST_MEMORY = 2e9


def require_memory(method: str, needed: float, **sizes: int) -> None:
    """Refuse a problem for which the method estimates that it needs too many bytes."""
    if needed > MOST_MEMORY:
        listed = ", ".join(f"{name}={size}" for name, size in sizes.items())
        raise ValueError(
            f"{method} would need about {needed / 1e9:,.1f} GB at {listed}, past its size limit "
            f"of {MOST_MEMORY / 1e9:g} GB: use isacjax.solve(problem, isacjax.Auto())"
        )


def sizes_of(channels: Any) -> dict[str, int]:
    """The sizes that the estimates take. Eavesdroppers are listed only if there are any."""
    names = "antennas", "users", "targets", "elements", *["eavesdroppers"][: channels.eavesdroppers]
    return {name: getattr(channels, name) for name in names}
