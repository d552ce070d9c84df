"""The subproblem of the balanced surrogates, in amplitudes."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from isacjax.convex.formulation import (
    Formulation,
    Unknowns,
    as_complex,
    as_real,
    cone,
    other_beams,
    square_cone,
    tangent,
)
from isacjax.numerics.complex_math import nonzero
from isacjax.surrogates import balanced

_TYPICAL_MOVE = 0.1


class BalancedFormulation(Formulation):
    """With A⁻ and A⁺ the minorant and the majorant of an amplitude:

    gain       A⁻(g_t, X) ≥ gain
    sinr       A⁻(h_k, x_k) / √Γ_k + slack ≥ A⁺(h_k, X without x_k, σ_k²)
    leakage    A⁻(g_t, X without x_k, σ_t²) + slack ≥ A⁺(g_t, x_k) / √Γ̂_k

    Each row and each beam has one unknown that bounds its squared move, and ρ is linear in those.
    """

    def own_unknowns(self) -> dict[str, tuple[int, ...]]:
        _, users, targets, beams = self.sizes
        return {"row_moves": (users + targets,), "beam_moves": (beams,)}

    def own_cones(self, at: Any, unknowns: Unknowns) -> tuple[dict[str, Array], dict[str, Array]]:
        _, users, targets, beams = self.sizes
        # In units of its size each row is like the beams, of norm 1, so the balance s is 1.
        rows, noise = at.rows / at.row_sizes[:, None], at.noise / at.row_sizes**2
        row_parts = unknowns["rows"] / at.row_sizes[:, None, None]
        row_steps, beam_steps = as_complex(row_parts), as_complex(unknowns["beams"])

        def bounds(r: Array, chosen: Array, floor: Array) -> tuple[Array, Array, Array]:
            """For row r and the chosen beams: A⁻, and the (σ, ℓ) and ρ that make up A⁺."""
            around, move = (rows[r], at.beams[:, chosen]), (row_steps[r], beam_steps[:, chosen])
            rho = balanced.remainder(
                unknowns["row_moves"][r], unknowns["beam_moves"][chosen].sum(), 1.0
            )
            minorant = functools.partial(
                balanced.amplitude_minorant, around=around, noise=floor, balance=1.0
            )
            heard = balanced.linearised(jax.tree.map(jnp.add, around, move), around)
            linear = cone(jnp.sqrt(floor), as_real(heard).ravel())
            return tangent(minorant, around, move) - rho, linear, rho

        def sinr(k: Array, others: Array) -> Array:
            signal = bounds(k, k[None], jnp.zeros(()))[0]
            _, interference, rho = bounds(k, others, noise[k])
            head = signal / jnp.sqrt(nonzero(at.min_sinr[k])) - rho + unknowns["sinr_slack"][k]
            return _unless_dropped(at.min_sinr[k] > 0, cone(head, interference))

        def leakage(t: Array, k: Array, others: Array) -> Array:
            masking = bounds(users + t, others, noise[users + t])[0]
            _, stream, rho = bounds(users + t, k[None], jnp.zeros(()))
            limited = jnp.isfinite(at.max_leakage[k])
            limit = jnp.sqrt(jnp.where(limited, at.max_leakage[k], 1))
            head = masking - rho / limit + unknowns["leakage_slack"][t, k]
            return _unless_dropped(limited, cone(head, stream[1:] / limit))

        def gain(t: Array) -> Array:
            heard = bounds(users + t, jnp.arange(beams), jnp.zeros(()))[0]
            return heard - unknowns["gain"] * at.row_sizes[users:].min() / at.row_sizes[users + t]

        each_user = jnp.arange(users), jnp.asarray(other_beams(self.sizes))
        each_target = jnp.arange(targets)
        by_row = row_parts.reshape(users + targets, -1)
        by_beam = unknowns["beams"].swapaxes(0, 1).reshape(beams, -1)
        return {"gain": jax.vmap(gain)(each_target)}, {
            "sinr": jax.vmap(sinr)(*each_user),
            "leakage": jax.vmap(jax.vmap(leakage, (None, 0, 0)), (0, None, None))(
                each_target, *each_user
            ),
            "row_moves": square_cone(unknowns["row_moves"], by_row, _TYPICAL_MOVE),
            "beam_moves": square_cone(unknowns["beam_moves"], by_beam, _TYPICAL_MOVE),
        }


def _unless_dropped(kept: Array, member: Array) -> Array:
    return jnp.where(kept, member, np.eye(1, len(member))[0])
