"""From a problem to the program that the iteration solves, and from its multipliers to prices."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from isacjax.model.problem import Problem
from isacjax.solvers.methods.interior_point.function_blocks import FunctionBlock, RobustBlock
from isacjax.solvers.methods.interior_point.iteration import Point
from isacjax.solvers.methods.interior_point.program import Block, Program
from isacjax.solvers.methods.interior_point.stream_block import AntennaBlock, StreamBlock
from isacjax.solvers.methods.scaling import Scaled
from isacjax.solvers.solution import ShadowPrices

_PER_DB = np.log(10) / 10
# A constraint with more relative room than this does not bind.
_SLACK = 1e-3


class Frame(NamedTuple):
    """Fixes the units: the share of the power that counts as 1, and a typical point (c, x)."""

    power_share: Float[Array, ""]
    c: Float[Array, " C"]
    x: Float[Array, " X"]


def beam_count(problem: Problem) -> int:
    """The columns of X to optimise. The gain needs min(T + E, L) radar beams; others may need L."""
    channels = problem.channels
    own = problem.objective is not None or problem.constraints is not None
    needed = channels.antennas if own else channels.targets + channels.eavesdroppers
    return channels.users + min(needed, channels.antennas)


def usable_power_share(problem: Problem) -> Float[Array, ""]:
    """The share of the power to count as 1: a little more than all antennas together may send."""
    if problem.antenna_power is None:
        return jnp.ones(())
    return jnp.minimum(1.2 * problem.antenna_power.sum() / problem.power, 1)


def with_power_share(scaled: Scaled, share: Float[Array, ""]) -> Scaled:
    return dataclasses.replace(scaled, power=scaled.power * share, noise=scaled.noise / share)


def formulate(problem: Problem, scaled: Scaled, frame: Frame) -> Program:
    """The blocks are, in order: robust SINR, antennas, own constraints, streams, own objective."""
    blocks: list[Block] = []
    streams = scaled
    if problem.user_error is not None:
        blocks.append(RobustBlock.of(scaled, problem.user_error))
        streams = dataclasses.replace(scaled, min_sinr=jnp.zeros_like(scaled.min_sinr))
    if problem.antenna_power is not None:
        blocks.append(AntennaBlock.of(scaled, problem.antenna_power))
    if problem.constraints is not None:
        blocks.append(FunctionBlock.of(problem.constraints, scaled, frame.c, frame.x))
    blocks.append(StreamBlock.of(streams, beam_count(problem), problem.objective is None))
    if problem.objective is not None:
        blocks.append(FunctionBlock.of_terms(problem.objective, scaled, frame.c, frame.x))
    return Program(
        tuple(blocks),
        goals=scaled.targets if problem.objective is None else blocks[-1].count,
        users=scaled.users,
        targets=scaled.targets,
        antennas=scaled.antennas,
        own_objective=problem.objective is not None,
        own_functions=any(isinstance(block, FunctionBlock) for block in blocks),
    )


def objective_unit(program: Program, scaled: Scaled) -> Float[Array, ""]:
    """What t = 1 stands for in the user's units."""
    last = program.blocks[-1]
    return last.unit[0] if isinstance(last, FunctionBlock) else scaled.gain_unit


def shadow_prices(program: Program, scaled: Scaled, point: Point) -> ShadowPrices:
    """A binding margin falls by its own size for each neper that its limit tightens."""
    sizes = program.sizes(point.c, point.x)
    binding = point.slacks < _SLACK * sizes
    costs = binding * point.multipliers * sizes * _PER_DB * objective_unit(program, scaled)
    parts = jnp.split(costs, np.cumsum([block.count for block in program.blocks])[:-1])
    by_kind = {type(block): part for block, part in zip(program.blocks, parts, strict=True)}
    users, streams = scaled.users, by_kind[StreamBlock]
    leakage = streams[1 + users : 1 + users + scaled.listeners * users]
    return ShadowPrices(
        power=streams[0],
        min_sinr=by_kind.get(RobustBlock, streams[1 : 1 + users]),
        max_leakage=leakage.reshape(scaled.listeners, users).sum(0),
    )
