"""The bounds of Kumar et al. (GLOBECOM 2023), as JAX functions.

Each takes `point = (h, x)` and `around = (h⁰, x⁰)`: an effective channel row, which is not
conjugated, and one beam, both of shape (L,). h is affine in θ, so a bound that is concave or
convex in (h, x) is so in (θ, x). The bounds add h to x, so their tightness depends on the units.

The paper's ten bounds are five, each used once for a user's row h_k and once for the target's g:

| Bounds | Function | For a user | For the target |
| --- | --- | --- | --- |
| abs(hx)² from below | `power_minorant` | `f_bar` | `f` |
| Re(hx) from above | `real_majorant` | `mu` | `eta` |
| −Re(hx) from above | `negative_real_majorant` | `mu_bar` | `eta_bar` |
| Im(hx) from above | `imag_majorant` | `upsilon` | `chi` |
| −Im(hx) from above | `negative_imag_majorant` | `upsilon_bar` | `chi_bar` |
"""

import jax.numpy as jnp
from jaxtyping import Array, Complex, Float

from isacjax.numerics.complex_math import abs2

__all__ = [
    "chi",
    "chi_bar",
    "eta",
    "eta_bar",
    "f",
    "f_bar",
    "imag_majorant",
    "mu",
    "mu_bar",
    "negative_imag_majorant",
    "negative_real_majorant",
    "power_minorant",
    "real_majorant",
    "regulariser",
    "upsilon",
    "upsilon_bar",
]

Link = tuple[Complex[Array, " L"], Complex[Array, " L"]]


def power_minorant(point: Link, around: Link) -> Float[Array, ""]:
    """f and f̄, the concave bound with a = h⁰x⁰ and b = a·h⁰ᴴ + x⁰:

        |hx|² ≥ Re{bᴴ(a·hᴴ + x)} − ½‖b‖² − ½‖a·hᴴ − x‖² − |a|²

    In the SINR constraint 1/Γ multiplies all of it, not only the first term as printed.
    """
    (row, beam), (row0, beam0) = point, around
    a = row0 @ beam0
    # The same function about the point, since the printed terms cancel to rounding error in watts.
    row_move, beam_move = row - row0, beam - beam0
    slope = 2 * (a.conj() * (row0 @ beam_move + row_move @ beam0)).real
    return abs2(a) + slope - abs2(power_curvature((row_move, beam_move), around)).sum() / 2


def real_majorant(point: Link, around: Link) -> Float[Array, ""]:
    """μ and η: Re{hx} ≤ ¼[‖hᴴ + x‖² − 2Re{(h⁰ − x⁰ᴴ)(hᴴ − x)} + ‖h⁰ᴴ − x⁰‖²]."""
    return _part_majorant(point, around, 1)


def negative_real_majorant(point: Link, around: Link) -> Float[Array, ""]:
    """μ̄ and η̄: −Re{hx} ≤ ¼[‖hᴴ − x‖² − 2Re{(h⁰ + x⁰ᴴ)(hᴴ + x)} + ‖h⁰ᴴ + x⁰‖²]."""
    return _part_majorant(point, around, -1)


def imag_majorant(point: Link, around: Link) -> Float[Array, ""]:
    """υ and χ: Im{hx} ≤ ¼[‖hᴴ − jx‖² − 2Re{(h⁰ − jx⁰ᴴ)(hᴴ + jx)} + ‖h⁰ᴴ + jx⁰‖²]."""
    return _part_majorant(point, around, -1j)


def negative_imag_majorant(point: Link, around: Link) -> Float[Array, ""]:
    """ῡ and χ̄: −Im{hx} ≤ ¼[‖hᴴ + jx‖² − 2Re{(h⁰ + jx⁰ᴴ)(hᴴ − jx)} + ‖h⁰ᴴ − jx⁰‖²]."""
    return _part_majorant(point, around, 1j)


def regulariser(reflection: Complex[Array, " N"], around: Complex[Array, " N"]) -> Float[Array, ""]:
    """The affine bound ‖θ‖² ≥ 2Re{θ⁰ᴴθ} − ‖θ⁰‖², which times ζ pushes θ to unit modulus."""
    return 2 * jnp.vdot(around, reflection).real - abs2(around).sum()


f = f_bar = power_minorant
mu = eta = real_majorant
mu_bar = eta_bar = negative_real_majorant
upsilon = chi = imag_majorant
upsilon_bar = chi_bar = negative_imag_majorant

# Each majorant with its w: it bounds Re{w·hx}.
MAJORANTS = {
    real_majorant: 1,
    negative_real_majorant: -1,
    imag_majorant: -1j,
    negative_imag_majorant: 1j,
}


def power_curvature(move: Link, around: Link) -> Complex[Array, " L"]:
    """a·Δhᴴ − Δx. `power_minorant` is its tangent less half the squared norm of this."""
    return (around[0] @ around[1]) * move[0].conj() - move[1]


def part_curvature(move: Link, turn: complex) -> Complex[Array, " L"]:
    """Δhᴴ + w·Δx. A majorant is its tangent plus a quarter of the squared norm of this."""
    return move[0].conj() + turn * move[1]


def _part_majorant(point: Link, around: Link, turn: complex) -> Float[Array, ""]:
    (row, beam), (row0, beam0) = point, around
    row_move, beam_move = row - row0, beam - beam0
    linear = (turn * (row0 @ beam + row_move @ beam0)).real
    return linear + abs2(part_curvature((row_move, beam_move), turn)).sum() / 4
