"""Baselines that set the surface first, and then find the best beams for it."""

import abc
from typing import Any, ClassVar

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Complex, PRNGKeyArray

from isacjax.model.design import Design
from isacjax.model.features import LINK_FEATURES
from isacjax.model.metrics import nearest_on_grid
from isacjax.model.problem import Problem
from isacjax.numerics.precision import feasibility_tolerance
from isacjax.numerics.validation import is_traced, numeric, require
from isacjax.solvers.base import Outcome, Request
from isacjax.solvers.methods.scaling import Scaled, scale
from isacjax.solvers.methods.starts import generator
from isacjax.solvers.stepping import Iterate, Iterates, SteppingSolver

__all__ = ["FixedSurface", "FocusedSurface", "RandomPhases"]

# A reflection may have been computed in single precision.
_SLACK = feasibility_tolerance(np.float32)


class _SurfaceFirst(SteppingSolver):
    """A rule for the reflection, with the optimal beams. A step is one pass of the relaxation."""

    default_max_steps: ClassVar[int] = 10
    takes_init: ClassVar[bool] = False
    extensions: ClassVar[frozenset[str]] = LINK_FEATURES | {"phase_bits"}

    @abc.abstractmethod
    def choose(self, problem: Problem, key: PRNGKeyArray | None) -> Complex[ArrayLike, " N"]:
        """The reflection, before any rounding to the phase grid."""

    def backend_name(self) -> str:
        # Here and below: importing isacjax must not import cvxpy.
        from isacjax.convex import sdr

        return sdr.BACKEND

    def run(self, problem: Problem, request: Request) -> Outcome:
        reflection: Any = np.asarray(self.choose(problem, request.key))
        if problem.phase_bits is not None:
            reflection = np.asarray(nearest_on_grid(reflection, problem.phase_bits))
        return super().run(problem, request._replace(init=_zero_forcing(problem, reflection)))

    def iterates(self, scaled: Scaled, request: Request) -> Iterates:
        from isacjax.convex import sdr

        assert request.init is not None
        scaled, reflection = jax.device_get((scaled, request.init.reflection))
        limits = (np.asarray(part) for part in (scaled.noise, scaled.min_sinr, scaled.max_leakage))
        solved = False
        rows = np.asarray(scaled.effective(reflection))
        for beams, optimal in sdr.optimal_beams(rows, *limits, eavesdroppers=scaled.eavesdroppers):
            yield Iterate(beams, reflection)
            solved |= optimal
        return "converged" if solved else "backend_failed"


class FixedSurface(_SurfaceFirst):
    """The globally optimal beamformers for a given reflection.

    With θ fixed, each x_m·x_mᴴ is relaxed to a covariance W_m ⪰ 0, which makes the problem a
    semidefinite program. Then x_k = W_k·h_kᴴ / √(h_k·W_k·h_kᴴ), and the rest of W_k joins the
    radar beams. That loses no gain and breaks no limit, for any number of targets.

    The program is solved by Clarabel and has no start, so `init` has no effect.

    Args:
        reflection: θ, shape (N,): the coefficients exp(jφ), not the phases.
    """

    reflection: Complex[np.ndarray, " N"]

    def __init__(self, reflection: Any) -> None:
        if is_traced(reflection):
            raise TypeError("FixedSurface runs outside JAX, so reflection cannot be traced")
        array = numeric("reflection", reflection)
        if array.ndim != 1:
            raise ValueError(f"reflection must have shape (N,), got {array.shape}")
        expected = "of modulus 1 (for phases φ, give exp(1j * φ))"
        require("reflection", array, lambda x: abs(abs(x) - 1) <= _SLACK, expected)
        array = array.astype(np.complex128)
        self.reflection = array / abs(array)

    def choose(self, problem: Problem, key: PRNGKeyArray | None) -> Complex[ArrayLike, " N"]:
        expected = (problem.channels.elements,)
        if self.reflection.shape != expected:
            raise ValueError(
                f"reflection has shape {self.reflection.shape}, expected (N,) = {expected}"
            )
        if (bits := problem.phase_bits) is not None:
            grid = f"on the problem's {bits}-bit grid"
            require(
                "reflection",
                self.reflection,
                lambda x: abs(nearest_on_grid(x, bits) - x) <= _SLACK,
                grid,
            )
        return self.reflection


class RandomPhases(_SurfaceFirst):
    """Independent uniform phases, with the optimal beamformers for them (see `FixedSurface`).

    The phases come from the `key` of `solve`; without one they are always the same. With
    `phase_bits` they are uniform on the grid.
    """

    def choose(self, problem: Problem, key: PRNGKeyArray | None) -> Complex[ArrayLike, " N"]:
        return np.exp(2j * np.pi * generator(key).uniform(size=problem.channels.elements))


class FocusedSurface(_SurfaceFirst):
    """The surface focused on the target, with the optimal beamformers for it (see `FixedSurface`).

    θ locally maximises ‖g‖, with the users ignored. For several targets it is the phase of the
    sum of their reflections. With `phase_bits` it is rounded to the grid.
    """

    def choose(self, problem: Problem, key: PRNGKeyArray | None) -> Complex[ArrayLike, " N"]:
        return _focused(problem)


@jax.jit
def _focused(problem: Problem) -> Complex[Array, " N"]:
    return scale(problem).focused


def _zero_forcing(problem: Problem, reflection: Complex[np.ndarray, " N"]) -> Design:
    """A plain design for this surface, to show what fails if no feasible one exists."""
    beams = np.linalg.pinv(jax.device_get(problem.channels).effective(reflection).users)
    return Design(beams * float(problem.power) ** 0.5 / (np.linalg.norm(beams) or 1), reflection)
