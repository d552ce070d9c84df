"""The globally optimal beams for the gain at a given reflection, by semidefinite relaxation."""

from typing import ClassVar

import jax
import numpy as np

from isacjax.model.design import Design
from isacjax.model.features import LINK_FEATURES
from isacjax.model.problem import Problem
from isacjax.solvers.base import Outcome, Request
from isacjax.solvers.methods.scaling import Scaled
from isacjax.solvers.stepping import Iterate, Iterates, SteppingSolver


class Relaxation(SteppingSolver):
    """The reflection is that of `init`. A step is one pass of the relaxation."""

    default_max_steps: ClassVar[int] = 10
    extensions: ClassVar[frozenset[str]] = LINK_FEATURES | {"phase_bits"}

    def backend_name(self) -> str:
        # Here and below: importing isacjax must not import cvxpy.
        from isacjax.convex import sdr

        return sdr.BACKEND

    def run(self, problem: Problem, request: Request) -> Outcome:
        assert request.init is not None
        reflection = problem.surface.nearest(request.init.reflection)
        # A plain design for this surface, to show what fails if no feasible one exists.
        beams = np.linalg.pinv(_users(problem, reflection))
        beams *= float(problem.power) ** 0.5 / (np.linalg.norm(beams) or 1)
        return super().run(problem, request._replace(init=Design(beams, reflection)))

    def iterates(self, scaled: Scaled, request: Request) -> Iterates:
        from isacjax.convex import sdr

        assert request.init is not None
        scaled, reflection = jax.device_get((scaled, request.init.reflection))
        noise, floor, ceiling = map(np.asarray, (scaled.noise, scaled.min_sinr, scaled.max_leakage))
        solved = False
        rows = np.asarray(scaled.effective(reflection))
        for beams, optimal in sdr.optimal_beams(rows, noise, floor, ceiling, scaled.eavesdroppers):
            yield Iterate(beams, reflection)
            solved |= optimal
        return "converged" if solved else "backend_failed"


_users = jax.jit(lambda problem, reflection: problem.effective(reflection).users)
