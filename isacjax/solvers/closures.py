"""Turn what a user's function closes over into leaves of the problem.

A function may close over traced values, as in `vmap(lambda floor: solve(... floor ...))`, or
over variables that change between solves. Compiled code must see the first as arguments, and
must not go on using old values of the second.
"""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Complex, Float

from isacjax.model.channels import EffectiveChannels
from isacjax.model.functions import PlainFunction, trace
from isacjax.model.problem import Problem


def with_closures_opened(problem: Problem) -> Problem:
    """The same problem, with each plain function replaced by its float64 trace as of now."""
    for name in ("objective", "constraints"):
        function = getattr(problem, name)
        if isinstance(function, PlainFunction):
            with jax.enable_x64(True):
                closed = trace(function, problem.channels, np.complex128)
            opened = _Opened(closed.consts, _Code(function, str(closed.jaxpr), closed.jaxpr))
            problem = eqx.tree_at(lambda p, name=name: getattr(p, name), problem, opened)
    return problem


@dataclasses.dataclass(frozen=True)
class _Code:
    """Equal for two traces of one function that differ only in the arrays closed over."""

    function: PlainFunction
    text: str
    jaxpr: Any = dataclasses.field(compare=False)


class _Opened(eqx.Module):
    constants: list[Array]
    code: _Code = eqx.field(static=True)

    def __call__(
        self, effective: EffectiveChannels, beamformers: Complex[Array, "L M"]
    ) -> Float[Array, "..."]:
        jaxpr = self.code.jaxpr
        constants = [
            value if value.dtype == variable.aval.dtype else value.astype(variable.aval.dtype)
            for value, variable in zip(self.constants, jaxpr.constvars, strict=True)
        ]
        arguments = effective.users, effective.targets, beamformers
        return jax.core.eval_jaxpr(jaxpr, constants, *arguments)[0]
