"""Fix what the problem leaves arbitrary in the beams, so that a design has a derivative."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Complex, Float

from isacjax.numerics.complex_math import unit_phasor
from isacjax.solvers.methods.interior_point.program import Program, to_real


def conventional_beams(
    program: Program, c: Float[Array, " C"], x: Float[Array, " X"]
) -> Complex[Array, "L M"]:
    """The same design, with each h_k x_k real and positive, and likewise g_0's first radar beam.

    Several radar beams can also be mixed freely. They are mixed so that their amplitudes at the
    targets, and then at the antennas, form a lower triangle with a real, positive diagonal.
    """
    rows, beams, users = program.rows(c), program.beams(x), program.users
    information, radar = beams[:, :users], beams[:, users:]
    information *= unit_phasor((rows[:users] * information.T).sum(1)).conj()
    seen = jnp.concatenate([rows[users:] @ radar, radar])[: radar.shape[1]]
    if len(seen) == 1:
        radar *= unit_phasor(seen).conj()
    else:
        # The shift keeps the derivative finite when a radar beam is unused.
        mixing, triangle = jnp.linalg.qr(seen.conj().T + 1e-12 * np.eye(len(seen)))
        radar = radar @ (mixing * unit_phasor(jnp.diagonal(triangle)))
    fixed = jnp.concatenate([information, radar], axis=1)
    if not program.own_functions:
        return fixed
    # A user's function may depend on the phases after all. Then they are not arbitrary.
    before, after = (program.values(c, jax.lax.stop_gradient(v)) for v in (x, to_real(fixed)))
    return jnp.where(jnp.allclose(before, after, rtol=1e-10, atol=1e-10), fixed, beams)
