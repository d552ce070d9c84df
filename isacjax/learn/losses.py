"""What the network is trained on, for one problem."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float, Int

from isacjax.learn.network import ROTATIONS, WarmStart, design_of, refine
from isacjax.learn.step import sca_step
from isacjax.model.metrics import least_gain, violations
from isacjax.model.problem import Problem
from isacjax.numerics.complex_math import abs2
from isacjax.solvers.methods.interior_point import InteriorPoint
from isacjax.solvers.methods.scaling import scale
from isacjax.solvers.solve import solve

# How many hypotheses a loss looks at: the one to learn from, and rivals for the score.
IMITATED, STEPPED = 5, 2


class Label(NamedTuple):
    """`InteriorPoint`'s design, with its beams scaled."""

    beams: Complex[Array, "L M"]
    reflection: Complex[Array, " N"]
    feasible: Bool[Array, ""]


def label(problem: Problem) -> Label:
    solution, scaled = solve(problem, InteriorPoint(), throw=False), scale(problem)
    beams = solution.design.beamformers[:, : scaled.users + scaled.radar_beams]
    return Label(beams / jnp.sqrt(problem.power), solution.design.reflection, solution.feasible)


def imitation_loss(
    network: WarmStart, problem: Problem, target: Label, shuffle: Int[Array, " H"]
) -> Float[Array, ""]:
    """The distance of the label's own hypothesis from it, and the score's failure to pick that."""
    scaled, users = scale(problem), network.users
    turn = jnp.angle(jnp.vdot(scaled.focused, target.reflection)) * ROTATIONS / (2 * jnp.pi)
    quiet = abs2(target.beams[:, :users]).sum(0).argmin()
    own = jnp.round(turn).astype(int) % ROTATIONS * users + quiet
    rivals = (own + 1 + shuffle[: IMITATED - 1]) % (ROTATIONS * users)
    guesses, score = refine(network, scaled, own)
    rival_scores = jax.vmap(lambda h: refine(network, scaled, h)[1])(rivals)

    def covariances(beams: Complex[Array, "L M"]) -> Complex[Array, "M L L"]:
        """Free of each beam's phase, and of order ‖x‖ so that a quiet beam counts too."""
        outer = beams.T[:, :, None] * beams.T.conj()[:, None, :]
        outer = jnp.concatenate([outer[:users], outer[users:].sum(0, keepdims=True)])
        return outer * jax.lax.rsqrt(jnp.trace(outer, axis1=1, axis2=2).real + 1e-4)[:, None, None]

    wanted_rows, wanted_beams = scaled.effective(target.reflection), covariances(target.beams)
    squares = (
        abs2(guesses.reflection - target.reflection).mean(1)
        + abs2(guesses.rows - wanted_rows).sum((1, 2))
        + abs2(jax.vmap(covariances)(guesses.beams) - wanted_beams).sum((1, 2, 3))
    )
    distances = jnp.sqrt(squares + 1e-4)
    misjudged = -jax.nn.log_softmax(jnp.append(score, rival_scores))[0]
    return target.feasible * (distances[-1] + 0.2 * distances.mean() + 0.1 * misjudged)


def unsupervised_loss(
    network: WarmStart, problem: Problem, _: None, shuffle: Int[Array, " H"]
) -> Float[Array, ""]:
    """The shortfall after one `sca_step`, from the favourite hypothesis and from a rival."""
    scaled, count = scale(problem), ROTATIONS * network.users
    fixed = jax.lax.stop_gradient(network)
    favourite = jax.vmap(lambda h: refine(fixed, scaled, h)[1])(jnp.arange(count)).argmax()
    hypotheses = jnp.append(favourite, (favourite + 1 + shuffle[: STEPPED - 1]) % count)

    def shortfall(hypothesis: Int[Array, ""]) -> tuple[Float[Array, ""], Float[Array, ""]]:
        guesses, score = refine(network, scaled, hypothesis)
        stepped = sca_step(problem, design_of(scaled, guesses))
        excess = violations(problem, stepped)
        broken = sum(
            jnp.log1p(jnp.maximum(excess[k], 0)).sum() for k in ("min_sinr", "max_leakage")
        )
        return 1 - least_gain(problem, stepped) / scaled.gain_unit + 0.3 * broken, score

    shortfalls, scores = jax.vmap(shortfall)(hypotheses)
    preferred = jax.nn.softmax(-100 * jax.lax.stop_gradient(shortfalls))
    misjudged = -preferred @ jax.nn.log_softmax(scores)
    return shortfalls.mean() + 0.02 * misjudged
