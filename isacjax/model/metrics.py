"""What a design achieves, in the user's units. These alone decide feasibility."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Complex, Float

from isacjax.model.channels import LINK_AXES
from isacjax.model.design import Design
from isacjax.model.problem import RANGES, Problem, check_design
from isacjax.model.streams import own_sinr, received_power, stream_sinr
from isacjax.model.worst_case import least_sinr
from isacjax.numerics.complex_math import abs2, nonzero, safe_sqrt


def beampattern_gain(problem: Problem, design: Design) -> Float[Array, " T"]:
    """The power that reaches each target, Σ_m |g_t x_m|², in watts. Shape (T,)."""
    check_design(problem, design)
    return received_power(problem.channels.effective(design.reflection).targets, design.beamformers)


def sinr(problem: Problem, design: Design) -> Float[Array, " K"]:
    """Each user's |h_k x_k|² / (σ_k² + Σ_{m≠k} |h_k x_m|²), a linear ratio. Shape (K,)."""
    check_design(problem, design)
    users = problem.channels.effective(design.reflection).users
    return own_sinr(users, design.beamformers, problem.user_noise)


def worst_case_sinr(problem: Problem, design: Design, user_error: Any = None) -> Float[Array, " K"]:
    """Each user's least SINR over all effective channels within ε_k of h_k. Shape (K,).

    This is the true minimum, not a bound on it. ε is `user_error` if given, else the problem's,
    else 0.
    """
    check_design(problem, design)
    if user_error is not None:
        problem = problem.replace(user_error=user_error)
    if problem.user_error is None:
        return sinr(problem, design)
    users = problem.channels.effective(design.reflection).users
    return _least_sinr(users, design.beamformers, problem.user_noise, problem.user_error)


_least_sinr = jax.jit(least_sinr)


def leakage(problem: Problem, design: Design) -> Float[Array, "T K"]:
    """Target t's SINR on stream k, |g_t x_k|² / (σ_t² + Σ_{m≠k} |g_t x_m|²). Shape (T, K)."""
    check_design(problem, design)
    targets = problem.channels.effective(design.reflection).targets
    return stream_sinr(targets, design.beamformers, problem.target_noise, problem.channels.users)


def violation(problem: Problem, design: Design) -> Float[Array, ""]:
    """The largest relative violation of any constraint: 0 if all hold, `inf` if not finite.

    It covers 1 − SINR / min_sinr (at the worst channel error), leakage / max_leakage − 1,
    ‖X‖² / power − 1, each θ_n's distance from the unit circle (or the phase grid), and each
    negative entry of `constraints`, over the change in it that a 100% change of X would make.
    """
    excess = jnp.concatenate([part.ravel() for part in violations(problem, design).values()])
    sound = jnp.isfinite(excess).all() & has_valid_data(problem)
    return jnp.where(sound, jnp.maximum(excess.max(), 0), jnp.inf)


def violations(problem: Problem, design: Design) -> dict[str, Float[Array, "..."]]:
    """Each constraint's relative excess, by kind: negative where there is room to spare."""
    wanted = problem.min_sinr > 0
    achieved = worst_case_sinr(problem, design) / nonzero(problem.min_sinr)
    parts = {
        "min_sinr": jnp.where(wanted, 1 - achieved, -1),
        "max_leakage": leakage(problem, design) / problem.max_leakage - 1,
        "power": abs2(design.beamformers).sum() / problem.power - 1,
        "reflection": jnp.abs(safe_sqrt(abs2(design.reflection)) - 1),
    }
    if problem.phase_bits is not None:
        nearest = jax.lax.stop_gradient(nearest_on_grid(design.reflection, problem.phase_bits))
        parts["phase_bits"] = safe_sqrt(abs2(design.reflection - nearest))
    if problem.constraints is not None:
        parts["constraints"] = _custom_excess(problem, design)
    return parts


def least_gain(problem: Problem, design: Design) -> Float[Array, ""]:
    """The least beampattern gain over the targets, and 0 if there is none."""
    gains = beampattern_gain(problem, design)
    return gains.min() if gains.size else gains.sum()


def objective_value(problem: Problem, design: Design) -> Float[Array, ""]:
    """What the problem maximises: its own objective if it has one, else the least gain."""
    if problem.objective is None:
        return least_gain(problem, design)
    return problem.objective(problem.channels.effective(design.reflection), design.beamformers)


def constraint_values(problem: Problem, design: Design) -> Float[Array, " C"]:
    """The entries of the problem's own `constraints`, flattened."""
    if problem.constraints is None:
        return jnp.zeros(0, problem.power.dtype)
    effective = problem.channels.effective(design.reflection)
    return jnp.ravel(jnp.asarray(problem.constraints(effective, design.beamformers)))


def has_valid_data(problem: Problem) -> Bool[Array, ""]:
    """The constructors' checks of values, for data that was traced and so escaped them."""
    passed = [jnp.isfinite(getattr(problem.channels, name)).all() for name in LINK_AXES]
    for name, (holds, _) in RANGES.items():
        if (value := getattr(problem, name)) is not None:
            passed.append(holds(value).all())
    return jnp.stack(passed).all()


def nearest_on_grid(reflection: Complex[Array, "*shape"], bits: int) -> Complex[Array, "*shape"]:
    """Each coefficient moved to the nearest exp(j2πi / 2^bits)."""
    spacing = 2 * jnp.pi / 2**bits
    return jnp.exp(1j * spacing * jnp.round(jnp.angle(reflection) / spacing))


def _custom_excess(problem: Problem, design: Design) -> Float[Array, " C"]:
    """−g / (|g| + ‖∂g/∂X‖·‖X‖), which has no unit, whatever the unit of g."""

    def values_at(parts: Float[Array, "2 L M"]) -> Float[Array, " C"]:
        return constraint_values(problem, Design(parts[0] + 1j * parts[1], design.reflection))

    parts = jnp.stack([design.beamformers.real, design.beamformers.imag])
    values = values_at(parts)
    slopes = jnp.abs(jax.jacrev(values_at)(parts)).reshape(len(values), parts.size)
    peak = nonzero(slopes.max(1))
    reach = peak * jnp.linalg.norm(slopes / peak[:, None], axis=1) * jnp.linalg.norm(parts)
    scale = jnp.abs(values) + jnp.where(jnp.isfinite(reach), reach, 0)
    return -values / nonzero(jax.lax.stop_gradient(scale))
