import functools
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import isacjax as ij
from isacjax.convex.formulation import as_complex
from isacjax.learn.step import sca_step
from isacjax.numerics.precision import with_precision
from isacjax.solvers.methods.sca.families import FAMILIES, expansion, row_sizes
from isacjax.solvers.methods.scaling import scale
from tests import oracle

pytest.importorskip("cvxpylayers")

# These run for milliseconds, so compiling is all their cost.
quick_jit = functools.partial(
    jax.jit,
    compiler_options={"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False},
)


def loss(problem, design):
    stepped = sca_step(problem, design)
    quality = jnp.log(ij.beampattern_gain(problem, stepped)).sum() + stepped.reflection.real.mean()
    return quality + 0.1 * jnp.log(ij.sinr(problem, stepped)).sum(), stepped


_batched = quick_jit(jax.vmap(jax.value_and_grad(loss, (0, 1), has_aux=True)))


def batch(*members):
    """Each member's loss, step and gradient. One batch size serves all tests."""
    padded = [*members, *[members[0]] * (3 - len(members))]
    results = jax.device_get(_batched(*jax.tree.map(lambda *x: np.stack(x), *padded)))
    return [jax.tree.map(lambda x, i=i: x[i], results) for i in range(len(members))]


def member(seed, **limits):
    problem = ij.paper_problem(jax.random.key(seed), 36, **limits)
    return problem, oracle.random_design(problem, seed)


@pytest.mark.parametrize("feasible", [False, True])
def test_gradients_agree_with_central_differences(feasible):
    problem, design = member(1)
    point = problem, ij.solve(problem, max_steps=2).design if feasible else design
    leaves, tree = jax.tree.flatten(point)
    rng, step = np.random.default_rng(0), 1e-4
    for i, slope in enumerate(jax.tree.leaves(batch(point)[0][1])):
        for axis in (1, 1j) if np.iscomplexobj(slope) else (1,):
            move = axis * rng.normal(size=slope.shape) * np.abs(leaves[i]).mean()
            ends = [[*leaves[:i], leaves[i] + h * move, *leaves[i + 1 :]] for h in (step, -step)]
            ((above, _), _), ((below, _), _) = batch(*map(tree.unflatten, ends))
            expected = (above - below) / (2 * step)
            assert (slope * move).real.sum() == pytest.approx(expected, rel=1e-2, abs=1e-8)


def test_it_is_the_step_that_sca_takes():
    problem, _ = member(2)
    design = ij.solve(problem, max_steps=2).design
    stepped = batch((problem, design))[0][0][1]
    expected = ij.solve(problem, init=design, max_steps=1).design
    assert oracle.violation(problem, stepped) <= 1e-6
    np.testing.assert_allclose(stepped.beamformers, expected.beamformers, atol=1e-3)
    np.testing.assert_allclose(stepped.reflection, expected.reflection, atol=1e-3)


def test_the_layer_agrees_with_the_public_one_of_cvxpylayers():
    from cvxpylayers.jax import CvxpyLayer

    from isacjax.convex.layer import layer_for

    problem, design = member(1)
    scaled, family = jax.device_get(quick_jit(scale)(problem)), FAMILIES["balanced"]
    layer = layer_for(family.formulation(scaled, 1), 36)
    sizes, beams = jax.device_get(
        quick_jit(lambda s: (row_sizes(s), s.beams_of(design, 1)))(scaled)
    )
    program, at = layer.subproblem, expansion(scaled, sizes, beams, np.asarray(design.reflection))
    push = 2 * family.regulariser_weight(36) * np.asarray(design.reflection)
    values = program.values(program.table(at), scaled.cascade(), scaled.direct - at.rows, push)
    public = CvxpyLayer(program.program, program.parameters, [program.unknowns, program.reflection])
    weights = np.random.default_rng(0).normal(size=(2, 36))

    def view(unknowns, parts):
        moves = program.formulation.unpack(unknowns)["beams"]
        return (weights * parts).sum() + moves.sum(), (moves, parts)

    def ours(values):
        unknowns, reflection, _ = layer(values)
        return view(unknowns, jnp.stack([reflection.real, reflection.imag]))

    def theirs(values):
        exact = {"eps": 1e-11, "max_iters": 100_000, "mode": "dense"}
        return view(*public(*values, solver_args=exact))

    expected, (moves, parts) = jax.device_get(jax.grad(theirs, has_aux=True)(values))
    stepped = batch((problem, design))[0][0][1]
    np.testing.assert_allclose(stepped.reflection, np.exp(1j * np.arctan2(*parts[::-1])), atol=1e-4)
    wanted = 10**0.5 * (beams + as_complex(moves))
    np.testing.assert_allclose(stepped.beamformers[:, :4], wanted, atol=1e-4)
    slopes, _ = quick_jit(jax.grad(ours, has_aux=True))(values)
    for slope, wanted in zip(slopes, expected, strict=True):
        assert np.linalg.norm(slope - wanted) < 1e-3 * np.linalg.norm(wanted)


def test_a_table_too_large_for_memory_is_refused():
    problem = oracle.random_problem(0, 16, 40, 32)
    with pytest.raises(ValueError, match=r"sca_step would need.*size limit"):
        sca_step(problem, oracle.random_design(problem))


def test_bad_members_harm_no_other():
    good, infeasible = member(0), member(1, power=1e-9)
    broken = jax.tree.map(lambda leaf: leaf * np.nan, good[0]), good[1]
    mixed = batch(good, infeasible, broken)
    jax.tree.map(np.testing.assert_array_equal, mixed[0], batch(good)[0])
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(mixed[1]))
    (_, stepped), (_, design_gradient) = mixed[2]
    np.testing.assert_array_equal(stepped.beamformers, good[1].beamformers)
    assert not any(leaf.any() for leaf in jax.tree.leaves(design_gradient))


def test_without_x64():
    (expected, _), (_, slope) = batch(member(0))[0]
    single = with_precision(member(0), np.float32)
    with jax.enable_x64(False):
        (value, stepped), (_, gradient) = batch(single)[0]
    assert stepped.reflection.dtype == np.complex64
    assert value == pytest.approx(expected, rel=1e-4)
    error = np.linalg.norm(gradient.beamformers - slope.beamformers)
    assert error < 1e-2 * np.linalg.norm(slope.beamformers)


def test_extensions_are_refused():
    with pytest.raises(ValueError, match=r"phase_bits.*Auto"):
        sca_step(*member(0, phase_bits=2))


def test_without_the_extra_it_says_how_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "cvxpylayers", None)
    with pytest.raises(ImportError, match=r'pip install "\.\[learn\]"'):
        sca_step(*member(0))


def test_a_broken_diffcp_is_not_called_missing(monkeypatch, tmp_path):
    (tmp_path / "diffcp.py").write_text("import _its_compiled_part", encoding="utf-8")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.delitem(sys.modules, "diffcp", raising=False)
    with pytest.raises(ImportError, match=r"installed but.*_its_compiled_part.*--upgrade diffcp"):
        sca_step(*member(0))
