"""Random problems with any links, axes and surface."""

import jax
import numpy as np

import isacjax as ij
from isacjax.model.links import LINKS, link_axes
from tests import oracle

SIZES = {"N": 6, "L": 4, "K": 3, "T": 2, "E": 5}
PAPER = ("bs_irs", "bs_users", "irs_users", "irs_targets")
FACTORS = tuple(name for name in LINKS if not name.startswith("cascaded"))
CASCADES = tuple(name for name in LINKS if "irs" not in name)


def links(names=PAPER, seed=0, **sizes):
    """A and F among the sizes declare those axes."""
    rng, sizes = np.random.default_rng(seed), SIZES | sizes
    axes = {name: link_axes(name, sizes.get("A"), sizes.get("F")) for name in names}
    return {name: oracle.gaussian(rng, *(sizes[axis] for axis in axes[name])) for name in names}


def problem(names=PAPER, seed=0, sizes=None, **settings):
    sizes = sizes or {}
    declared = {"user_antennas": sizes.get("A"), "subcarriers": sizes.get("F")}
    return ij.Problem(ij.Channels(**links(names, seed, **sizes), **declared), **settings)


def design(problem, seed=0):
    rng = np.random.default_rng(seed)
    shapes = problem.beam_shape, problem.reflection_shape
    return ij.Design(*(oracle.gaussian(rng, *shape) for shape in shapes))


def stack(*trees):
    return jax.device_put(jax.tree.map(lambda *leaves: np.stack(leaves), *trees))


def same(first, second):
    """Equal in structure, shapes, types and values, without compiling a comparison for each."""
    assert jax.tree.structure(first) == jax.tree.structure(second)
    for a, b in zip(jax.tree.leaves(first), jax.tree.leaves(second), strict=True):
        np.testing.assert_array_equal(np.asarray(a), np.asarray(b), strict=True)
