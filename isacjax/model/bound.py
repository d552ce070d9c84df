"""How much gain the surface could give if there were no users."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from isacjax.model.problem import Problem, check_problem
from isacjax.numerics.complex_math import abs2, nonzero, safe_sqrt, unit_phasor


def upper_bound(problem: Problem) -> Float[Array, ""]:
    """A gain in watts that no design exceeds, whatever its SINR and leakage.

    With A = diag(irs_targets[t]) · bs_irs, every d > 0 gives
    ‖θᵀA‖² ≤ Σ_n d_n · λ_max(Aᴴ diag(d)⁻¹ A). The bound is the power times the least of these
    over the targets, with d taken from the surface focused on that target. It is 0 without targets.
    """
    check_problem(problem)
    channels = problem.channels
    if channels.targets == 0:
        return 0 * problem.power
    return problem.power * _channel_bounds(channels.irs_targets, channels.bs_irs).min()


def focus(cascade: Complex[Array, "N L"], iterations: int) -> Complex[Array, " N"]:
    """A reflection that locally maximises ‖θᵀ·cascade‖, by alternating with the matched beam."""
    fixed = jax.lax.stop_gradient(cascade)
    strongest = jnp.linalg.eigh(fixed.conj().T @ fixed)[1][:, -1]

    def align(_: int, reflection: Complex[Array, " N"]) -> Complex[Array, " N"]:
        return unit_phasor(cascade.conj() @ (reflection @ cascade))

    return jax.lax.fori_loop(0, iterations, align, unit_phasor(cascade @ strongest).conj())


@jax.jit
def _channel_bounds(
    irs_targets: Complex[Array, "T N"], bs_irs: Complex[Array, "N L"]
) -> Float[Array, " T"]:
    def bound(steering: Complex[Array, " N"]) -> Float[Array, ""]:
        cascade = steering[:, None] * bs_irs
        size = nonzero(jax.lax.stop_gradient(jnp.abs(cascade).max()))
        cascade = cascade / size
        channel = focus(cascade, 200) @ cascade
        # The floor keeps d positive for an element that the focused beam happens to miss.
        floor = 1e-6 * safe_sqrt(abs2(cascade).sum(1) * abs2(channel).sum())
        weights = jnp.maximum(safe_sqrt(abs2(cascade @ channel.conj())), floor)
        gram = cascade.conj().T @ (cascade / nonzero(weights)[:, None])
        return weights.sum() * jnp.linalg.eigvalsh(gram)[-1] * size * size

    return jax.lax.map(bound, irs_targets)
