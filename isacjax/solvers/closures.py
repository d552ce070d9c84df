"""Prepare a user's functions for compiled float64 code.

A function may close over traced values, as in `vmap(lambda floor: solve(... floor ...))`, or
over variables that change between solves. Compiled code must see the first as arguments, and
must not go on using old values of the second. So each solve traces the function afresh.
"""

import dataclasses
import operator
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr
from jaxtyping import Array, Complex, Float

from isacjax.model.channels import Channels, EffectiveChannels
from isacjax.model.functions import DesignFunction, trace
from isacjax.model.problem import Problem
from isacjax.model.widening import widened


def with_closures_opened(problem: Problem) -> Problem:
    """The same problem, with each function replaced by its trace, to be called in float64."""
    for name in ("objective", "constraints"):
        if (function := getattr(problem, name)) is not None:
            closed = _trace_widest(function, problem.channels)
            leaves, structure = jax.tree.flatten(function)
            opened = _Opened(
                closed.consts, leaves, _Code(structure, str(closed.jaxpr), closed.jaxpr)
            )
            problem = eqx.tree_at(operator.attrgetter(name), problem, opened)
    return problem


def _trace_widest(function: DesignFunction, channels: Channels) -> ClosedJaxpr:
    try:
        with jax.enable_x64(True):
            return trace(function, channels, np.complex128)
    except TypeError:
        # A loop that starts from float32 constants can only be traced as its author runs it.
        return trace(function, channels, channels.bs_irs.dtype)


@dataclasses.dataclass(frozen=True)
class _Code:
    """Equal for two traces of one function that differ only in the values of its arrays."""

    function: Any
    text: str
    jaxpr: Jaxpr = dataclasses.field(compare=False)


class _Opened(eqx.Module):
    constants: list[Array]
    leaves: list[Array]
    code: _Code = eqx.field(static=True)

    def __call__(
        self, effective: EffectiveChannels, beamformers: Complex[Array, "L M"]
    ) -> Float[Array, "..."]:
        replay = widened(ClosedJaxpr(self.code.jaxpr, self.constants))
        return replay(*self.leaves, effective.users, effective.targets, beamformers)[0]
