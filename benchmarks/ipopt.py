"""The peer: IPOPT through CasADi, on the formulation that suits it best.

The effective channels are variables, which keeps the Hessian sparse. Rows are scaled to order
one, and the first start is the focused surface with zero-forcing beams.
"""

import casadi as ca
import jax
import numpy as np

import isacjax as ij
from isacjax.solvers.methods.scaling import scale

OPTIONS = {"print_level": 0, "sb": "yes", "max_iter": 600, "tol": 1e-8, "bound_relax_factor": 0.0}


class Ipopt:
    """One problem's nonlinear program. Building it is set-up, and only `solve` is timed."""

    def __init__(self, problem: ij.Problem, sum_rate: bool = False) -> None:
        self.scaled = s = jax.device_get(jax.jit(scale)(problem))
        receivers, users = len(s.noise), s.users
        phases = ca.SX.sym("phases", s.elements)
        rows = [ca.SX.sym(f"rows_{part}", receivers, s.antennas) for part in ("re", "im")]
        beams = [ca.SX.sym(f"beams_{part}", s.antennas, receivers) for part in ("re", "im")]
        level = ca.SX.sym("level")

        # CasADi's vec runs down columns, hence the Fortran order.
        cascade = s.cascade().reshape(-1, s.elements, order="F")
        direct, cos, sin = s.direct.ravel("F"), ca.cos(phases), ca.sin(phases)
        real, imag = ca.DM(cascade.real), ca.DM(cascade.imag)
        links = ca.vertcat(
            ca.vec(rows[0]) - direct.real - real @ cos + imag @ sin,
            ca.vec(rows[1]) - direct.imag - real @ sin - imag @ cos,
        )
        heard = (rows[0] @ beams[0] - rows[1] @ beams[1]) ** 2
        heard += (rows[0] @ beams[1] + rows[1] @ beams[0]) ** 2

        def disturbance(r: int, k: int) -> ca.SX:
            return s.noise[r] + ca.sum2(heard[r, :]) - heard[r, k]

        margins = [1 - sum(map(ca.sumsqr, beams))]
        if sum_rate:
            goal = sum(ca.log(1 + heard[k, k] / disturbance(k, k)) for k in range(users))
            goal -= level**2
        else:
            goal, targets = level, range(users, receivers)
            margins += [heard[k, k] / s.min_sinr[k] - disturbance(k, k) for k in range(users)]
            for t in targets:
                margins += [
                    disturbance(t, k) - heard[t, k] / s.max_leakage[k] for k in range(users)
                ]
                margins.append(ca.sum2(heard[t, :]) - level)
        unknowns = ca.vertcat(phases, *map(ca.vec, beams + rows), level)
        program = {"x": unknowns, "f": -goal, "g": ca.vertcat(links, *margins)}
        self.nlp = ca.nlpsol("peer", "ipopt", program, {"print_time": 0, "ipopt": OPTIONS})
        self.ceilings = np.concatenate([np.zeros(links.numel()), np.full(len(margins), np.inf)])

    def start(self, index: int) -> np.ndarray:
        """Start 0 is the plain one. The others turn the surface and disturb it."""
        s, rng = self.scaled, np.random.default_rng(index)
        phases = np.angle(s.focused)
        if index:
            phases = (
                phases + rng.uniform(0, 2 * np.pi) + index % 3 / 2 * rng.normal(size=len(phases))
            )
        rows = s.effective(np.exp(1j * phases))
        beams = np.linalg.pinv(rows)
        beams /= np.linalg.norm(beams)
        parts = (part.ravel("F") for z in (beams, rows) for part in (z.real, z.imag))
        return np.concatenate([phases, *parts, [0]])

    def solve(self, start: np.ndarray) -> np.ndarray:
        return self.nlp(x0=start, lbg=0, ubg=self.ceilings)["x"].full().ravel()

    @property
    def steps(self) -> int:
        return self.nlp.stats()["iter_count"]

    def design(self, found: np.ndarray) -> ij.Design:
        s = self.scaled
        real, imag = found[s.elements :][: 2 * s.direct.size].reshape(2, -1, s.antennas)
        return ij.Design(np.sqrt(s.power) * (real + 1j * imag).T, np.exp(1j * found[: s.elements]))
