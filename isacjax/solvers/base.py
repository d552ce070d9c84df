"""The contract between `solve` and a method."""

import abc
from collections.abc import Callable
from typing import ClassVar, NamedTuple

import equinox as eqx
from jaxtyping import Array, Float, Int, PRNGKeyArray

from isacjax.model.design import Design
from isacjax.model.problem import Problem
from isacjax.solvers.solution import History, ShadowPrices

Progress = Callable[[int, float, float], None]


class Request(NamedTuple):
    """The arguments of `solve`, checked. `key` is None if the user gave none."""

    init: Design | None
    max_steps: int
    key: PRNGKeyArray | None = None
    time_limit: float | None = None
    progress: Progress | None = None


class Outcome(eqx.Module):
    """What a method hands back, in physical units. `solve` decides whether it is feasible.

    `status` is a code of `status.CODES`. The two tangents, if given, are zero in value, and carry
    the derivatives of the optimal gain and objective.
    """

    design: Design
    status: Int[Array, ""]
    steps: Int[Array, ""]
    history: History
    backend: str = eqx.field(static=True)
    shadow_prices: ShadowPrices | None = None
    gain_tangent: Float[Array, ""] | None = None
    objective_tangent: Float[Array, ""] | None = None


class Solver(eqx.Module):
    """Immutable settings of a method."""

    default_max_steps: ClassVar[int]
    # Whether `run` is pure JAX. If so, `solve` compiles it; if not, it gets concrete values.
    traceable: ClassVar[bool] = False
    takes_init: ClassVar[bool] = True
    # The words of `model.features.FEATURES` that the method honours.
    extensions: ClassVar[frozenset[str]] = frozenset()

    @abc.abstractmethod
    def run(self, problem: Problem, request: Request) -> Outcome:
        """Optimise. A method that is not traceable gets float64 arrays, with x64 switched on."""
