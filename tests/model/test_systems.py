"""The general model against plain NumPy: surfaces, antennas, subcarriers and links."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import isacjax as ij
from isacjax.model import metrics
from tests import systems
from tests.systems import ELEMENTS

SURFACES = {
    "passive": ij.surfaces.Passive(),
    "lossy": ij.surfaces.Lossy(),
    "active": ij.surfaces.Active(power=0.5, noise=0.02, max_amplitude=3),
    "star": ij.surfaces.Star([False, True]),
    "coupled": ij.surfaces.Star([False, True], coupled=True),
    "groups": ij.surfaces.BeyondDiagonal(4),
}
FREE = {"min_sinr": 0, "max_leakage": np.inf}
seeds = st.integers(0, 2**16)
violation, rate = jax.jit(ij.violation), jax.jit(ij.rate)


def wide_problem(seed, surface):
    links = systems.links(seed, carriers=(3,), user_antennas=(2,))
    channels = ij.Channels(**links, user_antennas=2, subcarriers=3)
    return systems.problem(channels, surface=surface, streams=2, **FREE)


@pytest.mark.parametrize("name", SURFACES)
@given(seed=seeds)
def test_any_outputs_give_a_valid_reflection_whose_rates_are_numpys(name, seed):
    problem = wide_problem(seed, SURFACES[name])
    design = systems.random_design(problem, seed)
    assert violation(problem, design) < 1e-12
    np.testing.assert_allclose(rate(problem, design), systems.rates(problem, design), rtol=1e-9)


def test_many_elements_on_each_subcarrier_give_the_same_rates():
    rng = np.random.default_rng(0)
    shapes = (2, 700, 3), (2, 2, 3), (2, 2, 700), (2, 1, 700)
    channels = ij.Channels(*(systems.gaussian(rng, *shape) for shape in shapes), subcarriers=2)
    problem = systems.problem(channels, surface=SURFACES["active"])
    design = systems.random_design(problem)
    np.testing.assert_allclose(rate(problem, design), systems.rates(problem, design), rtol=1e-9)


@pytest.mark.parametrize(
    ("name", "limit", "spoil"),
    [
        ("passive", "unit modulus", lambda r, by: r * (1 - by)),
        ("lossy", "amplitude law", lambda r, by: r * (1 + 5 * by)),
        ("star", "energy split", lambda r, by: r * (1 - by)),
        ("coupled", "phase coupling", lambda r, by: r * np.exp([[0], [4j * by]])),
        ("groups", "unitarity", lambda r, by: r * (1 - by)),
        ("groups", "symmetry", lambda r, by: r * np.exp(4j * by * np.arange(4))),
    ],
)
@given(seed=seeds, by=st.floats(1e-4, 0.1))
def test_breaking_one_limit_of_a_surface_is_infeasible(name, limit, spoil, seed, by):
    problem = wide_problem(seed, SURFACES[name])
    design = systems.random_design(problem, seed)
    spoilt = ij.Design(design.beamformers, spoil(np.asarray(design.reflection), by))
    distances = problem.surface.distances(spoilt.reflection)
    assert [key for key, distance in distances.items() if distance.max() > 1e-9] == [limit]
    assert violation(problem, spoilt) > by / 2


@given(seed=seeds, by=st.floats(1e-4, 0.1))
def test_an_active_surface_keeps_to_its_power_and_its_amplitude(seed, by):
    problem = wide_problem(seed, SURFACES["active"])
    design = systems.random_design(problem, seed)
    sizes = abs(np.asarray(design.reflection))
    incident = (abs(np.asarray(problem.channels.bs_irs @ design.beamformers)) ** 2).sum((0, 2))
    radiated = sizes**2 @ (incident + 3 * 0.02)
    for power, amplitude in ((radiated / (1 + by), 3), (0.5, sizes.max() / (1 + by) ** 0.5)):
        tighter = problem.replace(surface=ij.surfaces.Active(power, 0.02, amplitude))
        assert violation(tighter, design) == pytest.approx(by)


def test_the_lossy_law_is_the_published_one():
    phases = np.linspace(-3, 3, ELEMENTS)
    law = 0.8 * ((np.sin(phases - 0.43 * np.pi) + 1) / 2) ** 1.6 + 0.2
    np.testing.assert_allclose(SURFACES["lossy"].from_outputs(phases), law * np.exp(1j * phases))


@given(seed=seeds)
def test_one_subcarrier_one_antenna_or_a_group_of_one_is_the_plain_problem(seed):
    links = systems.links(seed)
    plain = systems.problem(ij.Channels(**links))
    design = systems.random_design(plain, seed)
    beams, reflection = design.beamformers, design.reflection
    antennas = {name: link[:, None] if "users" in name else link for name, link in links.items()}
    carriers = {name: link[None] for name, link in links.items()}
    cascades = {
        f"cascaded_{who}": links[f"irs_{who}"][..., None] * links["bs_irs"]
        for who in ("users", "targets")
    }
    for problem, same in [
        (systems.problem(ij.Channels(**antennas, user_antennas=1)), design),
        (
            systems.problem(ij.Channels(**carriers, subcarriers=1)),
            ij.Design(beams[None], reflection),
        ),
        (
            plain.replace(surface=ij.surfaces.BeyondDiagonal(1)),
            ij.Design(beams, reflection[:, None, None]),
        ),
        (systems.problem(ij.Channels(bs_users=links["bs_users"], **cascades)), design),
    ]:
        for found, expected in zip(
            all_metrics(problem, same), all_metrics(plain, design), strict=True
        ):
            np.testing.assert_allclose(found, expected, rtol=1e-9)


@jax.jit
def all_metrics(problem, design):
    return [f(problem, design) for f in (ij.sinr, ij.leakage, ij.beampattern_gain, ij.violation)]


def test_receive_filters_lose_nothing_of_the_rate():
    links = systems.links(user_antennas=(2,))
    problem = systems.problem(ij.Channels(**links, user_antennas=2))
    design = systems.random_design(problem)
    filters = np.asarray(ij.receive_filters(problem, design))[:, 0]
    rows = links["bs_users"] + (links["irs_users"] * design.reflection) @ links["bs_irs"]
    heard = abs(np.einsum("ka,kal,lm->km", filters, rows, design.beamformers)) ** 2
    rest = heard.sum(1) - np.diag(heard) + 0.01 * (abs(filters) ** 2).sum(1)
    np.testing.assert_allclose(np.diag(heard) / rest, ij.sinr(problem, design))


def test_with_eavesdroppers_the_targets_are_trusted():
    links = systems.links(eavesdroppers=3)
    problem = systems.problem(ij.Channels(**links), eavesdropper_noise=[0.1, 0.2, 0.3])
    design = systems.random_design(problem)
    rows = (
        links["bs_eavesdroppers"]
        + (links["irs_eavesdroppers"] * design.reflection) @ links["bs_irs"]
    )
    heard = abs(np.asarray(rows @ design.beamformers)) ** 2
    rest = (heard.sum(1) + np.array([0.1, 0.2, 0.3]))[:, None] - heard[:, :2]
    np.testing.assert_allclose(ij.leakage(problem, design), heard[:, :2] / rest)


def test_objectives_follow_the_problems_noise_and_their_definitions():
    problem = systems.problem().replace(user_noise=0.3)
    design, objectives = systems.random_design(problem), ij.objectives
    rates, steering = systems.rates(problem, design), systems.links()["bs_irs"]
    pattern = (abs(steering @ np.asarray(design.beamformers)) ** 2).sum(1)
    desired = np.arange(ELEMENTS) % 2
    misfit = np.linalg.lstsq(desired[:, None], pattern)[1][0] / ELEMENTS
    for objective, expected in [
        (objectives.sum_rate(), rates.sum()),
        (objectives.least_rate(), rates.min()),
        (objectives.energy_efficiency(2.0, 0.5, 10.0), 10 * rates.sum() / (1 / 0.5 + 2)),
        (objectives.beampattern_error(desired, steering), -misfit),
    ]:
        found = metrics.objective_value(problem.replace(objective=objective), design)
        assert found == pytest.approx(expected)


def test_limits_on_antennas_objectives_and_the_whole_budget_count():
    problem = systems.problem(**FREE)
    design = systems.random_design(problem)
    rates, loudest = systems.rates(problem, design), (abs(design.beamformers) ** 2).sum(1).max()
    floors = [
        ij.objectives.gain_floor(0.0),
        ij.objectives.at_least(ij.objectives.least_rate(), 2 * rates.min()),
    ]
    pattern = ij.objectives.beampattern_error([1.0])
    assert violation(problem.replace(antenna_power=loudest / 1.5), design) == pytest.approx(0.5)
    assert violation(problem.replace(constraints=floors), design) == pytest.approx(0.5)
    assert violation(problem.replace(objective=pattern, power=2), design) == pytest.approx(0.5)


LINKS = systems.links()
CASCADE = np.ones((2, ELEMENTS, 3))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: ij.Channels(**LINKS, cascaded_users=CASCADE), "irs_users and cascaded_users"),
        (lambda: ij.Channels(**LINKS, bs_targets=np.ones((2, 3))), r"irs_targets.*bs_targets"),
        (lambda: ij.Channels(**LINKS | {"bs_irs": None}), "irs_users is given without bs_irs"),
        (lambda: ij.Channels(**systems.links(carriers=(4,))), "subcarriers=.*jax.vmap"),
        (lambda: ij.Channels(**systems.links(carriers=(4,)), subcarriers=5), "subcarriers = 5"),
        (lambda: ij.Channels(bs_users=np.ones((5000, 1, 1)), subcarriers=5000), "4,096"),
        (lambda: ij.Channels(bs_users=np.ones((1, 257))), "antennas.*size limit"),
        (lambda: ij.Channels(bs_users=np.ones((99, 1, 256)), subcarriers=99), "beams.*size limit"),
        (lambda: systems.problem(streams=2), "streams must be at most 1"),
        (lambda: systems.problem(surface=ij.surfaces.BeyondDiagonal(3)), "divide the 8"),
        (lambda: systems.problem(surface=ij.surfaces.Star([True])), "transmitted_users has 1"),
        (lambda: systems.problem(surface=SURFACES["star"], phase_bits=1), "phase_bits has no"),
        (lambda: ij.upper_bound(systems.problem(surface=SURFACES["active"])), r"surface \(Active"),
        (lambda: ij.objectives.at_least(ij.objectives.least_power(), 1), "give -c"),
        (
            lambda: systems.problem(
                ij.Channels(cascaded_users=CASCADE, cascaded_targets=CASCADE),
                surface=SURFACES["active"],
            ),
            "cascaded_users and cascaded_targets has no meaning",
        ),
    ],
)
def test_what_has_no_meaning_is_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_a_surfaces_numbers_are_leaves():
    def mean_amplitude(surface):
        return jnp.abs(surface.from_outputs(np.linspace(0, 2 * np.pi, 64, endpoint=False))).mean()

    slope = jax.grad(mean_amplitude)(ij.surfaces.Lossy(steepness=1.0))
    assert slope.min_amplitude == pytest.approx(0.5)
