"""The subproblem as a cvxpylayers layer that works under jit, vmap and grad.

cvxpylayers gives the linear maps from parameters to a cone program, min cᵀx with Ax + s = b and s
in the cones. Its own JAX call can be neither compiled nor mapped, and raises for a whole batch, so
each member goes through a callback here. The derivative comes from one sparse factorisation of
the optimality conditions.
"""

import functools
from collections.abc import Callable
from typing import Any

import clarabel
import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse as sparse
from cvxpy.reductions.solvers.conic_solvers.clarabel_conif import dims_to_solver_cones
from cvxpylayers.jax import CvxpyLayer
from jaxtyping import Array, Bool, Complex, Float, UInt32
from scipy.sparse.linalg import splu

from isacjax.convex.formulation import Formulation
from isacjax.convex.subproblem import Subproblem

_SOLVED = (clarabel.SolverStatus.Solved, clarabel.SolverStatus.AlmostSolved)
# A Newton step longer than this is no refinement of the solver's answer.
_LONGEST_POLISH = 1e-2
_MOST_PAIRS = 8e7


class Layer:
    """Maps the values of a subproblem's parameters to its solution."""

    def __init__(self, formulation: Formulation, elements: int) -> None:
        self.subproblem = subproblem = Subproblem(formulation, elements)
        if subproblem.pairs > _MOST_PAIRS:
            raise ValueError(
                f"a problem of {elements:,} elements and {formulation.sizes.antennas} antennas is "
                "past the size limit of sca_step, whose layer would take "
                f"{subproblem.pairs / 2e7:,.0f} GB to build: differentiate "
                "isacjax.solve(problem, isacjax.Auto()) instead"
            )
        variables = [subproblem.unknowns, subproblem.reflection]
        context: Any = CvxpyLayer(
            subproblem.program, subproblem.parameters, variables, solver="DIFFCP"
        ).ctx
        self.context = context
        self.to_constraints = context.reduced_A.reduced_mat
        self.to_cost = sparse.csr_array(context.q)[:-1]
        self.rows, self.starts, self.shape = context.reduced_A.problem_data_index
        self.columns = np.repeat(np.arange(self.shape[1]), np.diff(self.starts))
        self.dims = context.cone_dims
        # For each row, the first row of its cone. Each equality and inequality is its own.
        lengths = np.array([1] * (self.dims.zero + self.dims.nonneg) + list(self.dims.soc))
        self.heads = np.repeat(np.cumsum(lengths) - lengths, lengths)

    def __call__(
        self, values: list[Array]
    ) -> tuple[Float[Array, " V"], Complex[Array, " N"], Bool[Array, ""]]:
        """The unknowns, θ, and whether they were found. If not, they and their gradient are 0."""
        order = np.argsort(self.context.user_order_to_col_order)
        flat = jnp.concatenate([values[i].ravel(order="F") for i in order])
        primal, solved = _solution(self, flat)
        unknowns, parts = (primal[variable.primal] for variable in self.context.var_recover)
        return unknowns, (parts[0::2] + 1j * parts[1::2])[: self.subproblem.elements], solved

    def solve(self, flat: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """x, and the (x, y, s) that its derivative needs."""
        matrix, bound, cost = self._program(flat)
        settings = clarabel.DefaultSettings()
        settings.verbose = False
        no_quadratic = sparse.csc_array((len(cost), len(cost)))
        cones = dims_to_solver_cones(self.dims)
        found = clarabel.DefaultSolver(no_quadratic, cost, matrix, bound, cones, settings).solve()
        if found.status not in _SOLVED:
            raise RuntimeError(f"Clarabel ended with the status {found.status}")
        x, y, s = np.array(found.x), np.array(found.z), np.array(found.s)
        # On a curved boundary x is only as exact as the root of the gap. One Newton step mends it.
        jacobian, dual_arrow = self._linearised(matrix, y, s)
        residual = np.concatenate([matrix.T @ y + cost, dual_arrow @ (bound - matrix @ x)])
        dx, dy = np.split(-jacobian.solve(residual), [len(x)])
        small = abs(dx) < _LONGEST_POLISH
        state, move = np.concatenate([x, y, s]), [dx, dy, bound - matrix @ (x + dx) - s]
        # Short of the boundary, the Jacobian stays regular even where the solution is not unique.
        return x + small * dx, state + 0.99 * small.all() * np.concatenate(move)

    def adjoint(self, flat: np.ndarray, state: np.ndarray, cotangent: np.ndarray) -> np.ndarray:
        """The gradient in the parameters, from the one in x."""
        matrix = self._program(flat)[0]
        x, y, s = np.split(state, np.cumsum(matrix.shape[::-1]))
        jacobian, dual_arrow = self._linearised(matrix, y, s)
        back = jacobian.solve(np.concatenate([cotangent, 0 * y]), trans="T")
        u, v = back[: len(x)], dual_arrow @ back[len(x) :]
        # cvxpy stores [−A b] as one matrix.
        entries = y[self.rows] * np.append(u, 0)[self.columns]
        entries -= v[self.rows] * np.append(x, 1)[self.columns]
        return (self.to_constraints.T @ entries - self.to_cost.T @ u)[:-1]

    def _program(self, flat: np.ndarray) -> tuple[sparse.csc_array, np.ndarray, np.ndarray]:
        flat = np.append(flat, 1)
        both = sparse.csc_array((self.to_constraints @ flat, self.rows, self.starts), self.shape)
        return -both[:, :-1], both[:, [-1]].toarray().ravel(), self.to_cost @ flat

    def _linearised(
        self, matrix: sparse.csc_array, y: np.ndarray, s: np.ndarray
    ) -> tuple[Any, Any]:
        """The factorised Jacobian in (x, y) of Aᵀy + c and y ∘ (b − Ax), and the matrix of y ∘."""
        equality = np.arange(len(y)) < self.dims.zero
        dual_arrow = self._arrow(np.where(equality, 1, y))
        slack_arrow = self._arrow(np.where(equality, 0, s))
        blocks = [[None, matrix.T], [-dual_arrow @ matrix, slack_arrow]]
        return splu(sparse.block_array(blocks, format="csc")), dual_arrow

    def _arrow(self, vector: np.ndarray) -> sparse.csr_array:
        """The matrix of the Jordan product with `vector`, cone by cone."""
        every = np.arange(len(vector))
        tail = every[self.heads != every]
        rows = np.concatenate([every, tail, self.heads[tail]])
        columns = np.concatenate([every, self.heads[tail], tail])
        entries = np.concatenate([vector[self.heads], vector[tail], vector[tail]])
        return sparse.csr_array((entries, (rows, columns)))


@functools.lru_cache(maxsize=16)
def layer_for(formulation: Formulation, elements: int) -> Layer:
    return Layer(formulation, elements)


def _forward(layer: Layer, flat: Float[Array, " P"]) -> tuple[tuple[Array, Array], Any]:
    height, width = layer.shape[0], layer.shape[1] - 1
    outputs = [(width, flat.dtype), (width + 2 * height, np.dtype(np.float64))]
    (primal, state), solved = _on_host(layer.solve, [(_words(flat), flat.dtype)], outputs)
    return (_numbers(primal, flat.dtype), solved), (flat, state)


def _backward(layer: Layer, saved: Any, cotangents: tuple[Array, Array]) -> tuple[Array]:
    flat, state = saved
    inputs = [(_words(flat), flat.dtype), (state, np.float64), (_words(cotangents[0]), flat.dtype)]
    (gradient,), _ = _on_host(
        lambda *arrays: [layer.adjoint(*arrays)], inputs, [(len(flat), flat.dtype)]
    )
    return (_numbers(gradient, flat.dtype),)


_solution = jax.custom_vjp(lambda layer, flat: _forward(layer, flat)[0], nondiff_argnums=(0,))
_solution.defvjp(_forward, _backward)


def _on_host(
    function: Callable[..., Any], inputs: list[tuple[Array, Any]], outputs: list[tuple[int, Any]]
) -> tuple[list[UInt32[Array, " _"]], Bool[Array, ""]]:
    """Call a function of float64 vectors. Any failure gives zeros and False, and never raises.

    Numbers cross as raw words: a callback runs in a thread that does not see `jax.enable_x64`.
    """
    dtypes = [dtype for _, dtype in inputs]

    def call(*words: Any) -> tuple[list[np.ndarray], np.bool_]:
        arrays = [np.asarray(w).view(d).astype(float) for w, d in zip(words, dtypes, strict=True)]
        results = [np.zeros(size, dtype) for size, dtype in outputs]
        if all(np.isfinite(array).all() for array in arrays):
            try:
                with np.errstate(all="ignore"):
                    pairs = zip(function(*arrays), results, strict=True)
                    found = [value.astype(result.dtype) for value, result in pairs]
                if all(np.isfinite(value).all() for value in found):
                    return [value.view(np.uint32) for value in found], np.True_
            except RuntimeError:  # No solution, or a singular Jacobian.
                pass
        return [result.view(np.uint32) for result in results], np.False_

    shapes = [jax.ShapeDtypeStruct((n * dtype.itemsize // 4,), np.uint32) for n, dtype in outputs]
    return jax.pure_callback(
        call,
        (shapes, jax.ShapeDtypeStruct((), bool)),
        *(words for words, _ in inputs),
        vmap_method="sequential",
    )


def _words(numbers: Float[Array, " n"]) -> UInt32[Array, " _"]:
    return jax.lax.bitcast_convert_type(numbers, np.uint32).ravel()


def _numbers(words: UInt32[Array, " _"], dtype: np.dtype) -> Float[Array, " n"]:
    grouped = words.reshape(-1, 2) if dtype.itemsize == 8 else words
    return jax.lax.bitcast_convert_type(grouped, dtype)
