"""The printed solution and the failure message, on designs whose values are known."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import isacjax as ij
from isacjax.solvers import report
from isacjax.solvers.registry import solver_named
from isacjax.surfaces import Absent
from tests import oracle
from tests.solvers.test_solve import GOOD, PROBLEM

UNIT = {"power": 1, "min_sinr": 0, "max_leakage": np.inf, "user_noise": 1, "target_noise": 1}
ONES = ij.Channels(np.ones((2, 1)), [[1]], np.ones((1, 2)), np.ones(2))


class Dim(ij.surfaces.Surface):
    def nearest(self, reflection):
        return reflection

    def loads(self, reflection, incident):
        return {"<heat>": 2 * abs(reflection)}


def table(problem, beams, reflection=()):
    design = ij.Design(beams, reflection)
    text = report.as_text(report.achievements(problem, design, 1, 1), problem, design)
    assert ("VIOLATED" in text) == (jax.jit(ij.violation)(problem, design) > 1e-6)
    return " ".join(text.split())


@pytest.mark.parametrize(
    ("surface", "reflection", "parts"),
    [
        (ij.surfaces.Active(10, 0), [2, 4j], ["amplitude 2 to 4", "surface power 200.00% ≤ 100%"]),
        (
            ij.surfaces.Star([True]),
            [[0.6, 0], [0.8, 1]],
            ["transmitted amplitude 0.8 to 1", "energy split 0.000000 = 0 ok"],
        ),
        (ij.surfaces.BeyondDiagonal(2), [[[0, 1], [-1, 0]]], ["symmetry 2.000000 = 0 VIOLATED"]),
        (Absent(), [0, 0], ["no surface", "sum rate 1.00 bit/s/Hz"]),
        (Dim(), [0.1, 0.6], ["load on <heat> 120.00% ≤ 100% VIOLATED"]),
    ],
)
def test_each_surface_shows_its_own_limits(surface, reflection, parts):
    text = table(ij.Problem(ONES, surface=surface, **UNIT), [[1, 0]], reflection)
    assert all(part in text for part in parts), text


def test_a_surface_cannot_hide_a_limit_by_taking_its_name():
    class Clash(Dim):
        def loads(self, reflection, incident):
            return {"power": jnp.zeros(())}

    with pytest.raises(ValueError, match="Clash names a limit 'power'"):
        table(ij.Problem(ONES, surface=Clash(), **UNIT), [[9, 0]], [1, 1])


def test_eavesdroppers_antennas_subcarriers_and_lists_of_constraints():
    channels = ij.Channels(
        bs_users=np.eye(2)[None, None],
        bs_targets=[[[1, 0]]],
        bs_eavesdroppers=[[[0, 0], [0, 1]]],
        user_antennas=2,
        subcarriers=1,
    )
    limits = [ij.objectives.at_least(ij.objectives.sum_rate(), 4), lambda _, x: x.real[0, :, 0]]
    problem = ij.Problem(
        channels, 10, 1, 10, 1, 1, streams=2, antenna_power=[2, 2], constraints=limits
    )
    text = table(problem, np.diag([1, 3**0.5])[None])
    for part in (
        "sum rate 3.00 bit/s/Hz no surface",
        "equivalent SINR of user 0 8.45 dB",
        "leakage of user 0 to eavesdropper 1 4.77 dB",
        "power of antenna 1 34.77 dBm ≤ 33.01 dBm VIOLATED",
        "constraints[0] (sum rate) 3 ≥ 4 VIOLATED",
        "constraints[1][0] 1 ≥ 0 ok",
    ):
        assert part in text


def test_hundreds_of_users_take_a_few_rows_and_the_worst_is_among_them():
    strengths = np.where(np.arange(200) == 123, 0.5, 1)
    channels = ij.Channels(bs_users=np.diag(strengths))
    problem = ij.Problem(channels, 200, 1, 1, 1, objective=ij.objectives.sum_rate())
    text = table(problem, np.eye(200))
    assert "user 123 -6.02 dB" in text
    assert "196 more users ok" in text
    assert len(text) < 500


@pytest.mark.parametrize("name", ["sca", "interior-point"])
def test_a_user_without_a_channel_is_named(name):
    problem = oracle.random_problem(users=3)
    links = {k: v.at[2].set(0) for k, v in problem.channels.links.items() if "users" in k}
    problem = problem.replace(channels=problem.channels.replace(**links))
    with pytest.raises(ij.NoFeasibleDesignError, match="channel of user 2 is zero") as raised:
        ij.solve(problem, solver_named(name), max_steps=2)
    assert "more power" not in str(raised.value)
    assert "channel of user 2 is zero" in str(raised.value.solution)


def test_a_singular_fisher_matrix_is_not_blamed_on_a_limit():
    radar = ij.Radar(lambda p, _: p[:1, None], [1, 1], 1, names=["size", "speed"])
    problem = PROBLEM.replace(objective=ij.objectives.crb(radar))
    assert "speed (parameters[1]) cannot be" in report.failure_message(problem, GOOD.design)


def test_a_batch_is_indexed_like_an_array():
    one = ij.solve(PROBLEM, GOOD)
    batch = jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, (2, 3, *leaf.shape)), one)
    batch = jax.tree.map(
        lambda leaf: jnp.arange(6.0).reshape(2, 3) if leaf is batch.gain else leaf, batch
    )
    assert batch[1][-1].gain == batch[..., 2][1].gain == 5
    assert jax.jit(lambda batch, i: batch[i, 1].gain)(batch, 1) == 4
    assert [part.gain for part in batch[0]] == [0, 1, 2]
    assert str(batch[0, 1]) == str(one)
    assert "6 of 6 feasible\nstatus: 6 converged" in str(batch)
    assert one
    with pytest.raises(IndexError):
        batch[2]
    with pytest.raises(TypeError, match="one solution"):
        one[0]
