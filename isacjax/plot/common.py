"""What all plots start with."""

from typing import Any

import matplotlib.pyplot as plt
from matplotlib.axes import Axes

from isacjax.numerics.validation import require_type
from isacjax.solvers.solution import Solution


def axes(ax: Axes | None) -> Axes:
    """`ax`, or those of a new figure."""
    if ax is None:
        return plt.subplots(layout="constrained")[1]
    require_type("ax", ax, Axes, "one Matplotlib Axes")
    return ax


def check_solution(solution: Any) -> None:
    """Raise unless this is one solution, not a batch."""
    require_type("solution", solution, Solution, "what isacjax.solve returns")
    if solution.gain.ndim:
        raise ValueError(
            f"solution is a batch of shape {solution.gain.shape}, expected one: "
            "pick it with jax.tree.map(lambda leaf: leaf[0], solution)"
        )
