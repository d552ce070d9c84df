"""The direction in which a function curves down the most."""

from collections.abc import Callable

import numpy as np
import scipy.linalg

from isacjax.surrogates.checker.coordinates import Vector
from isacjax.surrogates.checker.pair import Pair

_LARGEST_DENSE = 256
_LANCZOS_STEPS = 80

Operator = Callable[[Vector], Vector]


def lowest_curvatures(
    pair: Pair, x: Vector, weights: Vector, rng: np.random.Generator
) -> list[tuple[float, Vector]]:
    """The Hessian's least eigenvalue over its norm, with a step along it as long as the point.

    There is one result in units of each leaf's size, and one in units that even out the Hessian's
    rows. A change of units keeps the eigenvalues' signs, and the second shows a weak coordinate
    beside a strong one. There are none where the Hessian is not finite.
    """
    size = len(x)

    def product(step: Vector) -> Vector:
        return pair.scale * pair.hessian_product(x, weights, pair.scale * step)

    if not np.isfinite(product(rng.normal(size=size))).all():
        return []
    matrix = np.array([product(axis) for axis in np.eye(size)]) if size <= _LARGEST_DENSE else None
    results = []
    for units in (np.ones(size), _even_units(product if matrix is None else matrix.dot, size, rng)):
        if matrix is None:
            values, vector = _lanczos(product, units, rng)
        else:
            values, vectors = np.linalg.eigh(units[:, None] * matrix * units)
            vector = vectors[:, 0]
        step = units * vector
        step *= pair.scale * size**0.5 / np.linalg.norm(step)
        results.append((float(values[0] / (np.abs(values).max() or 1)), step))
    return results


def _even_units(product: Operator, size: int, rng: np.random.Generator) -> Vector:
    """Ruiz's equilibration, with row norms estimated from random products."""
    units = np.ones(size)
    for _ in range(5):
        rows = np.mean([abs(units * product(units * v)) for v in rng.normal(size=(4, size))], 0)
        units /= np.sqrt(np.where(rows > 0, rows / rows.max(), 1))
        units = np.minimum(units / units.min(), 1e12)
    return units


def _lanczos(product: Operator, units: Vector, rng: np.random.Generator) -> tuple[Vector, Vector]:
    """Ritz values and the lowest Ritz vector.

    ARPACK returns nothing unless it converges, which it rarely does on the cluster of zero
    eigenvalues that most surrogates have. An unconverged vector serves here.
    """
    basis = np.zeros((_LANCZOS_STEPS, len(units)))
    diagonal, beside = [], []
    vector = rng.normal(size=len(units))
    for i in range(_LANCZOS_STEPS):
        basis[i] = vector / scipy.linalg.norm(vector)
        image = vector = units * product(units * basis[i])
        diagonal.append(basis[i] @ image)
        for _ in range(2):
            vector = vector - (basis[: i + 1] @ vector) @ basis[: i + 1]
        beside.append(scipy.linalg.norm(vector))
        if beside[-1] <= 1e-13 * scipy.linalg.norm(image):
            break
    values, vectors = np.linalg.eigh(np.diag(diagonal) + np.diag(beside[:-1], -1))
    return values, vectors[:, 0] @ basis[: len(diagonal)]
