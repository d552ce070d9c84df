import subprocess
import sys

import jax
import numpy as np
import pytest

import isacjax as ij
from tests import oracle

LINKS = oracle.random_links()


@pytest.mark.parametrize("name", LINKS)
def test_a_transposed_link_is_named(name):
    with pytest.raises(ValueError, match=f"{name} has shape .* transposed"):
        ij.Channels(**LINKS | {name: LINKS[name].T})


@pytest.mark.parametrize("name", LINKS)
@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda link: link * np.nan, "finite"),
        (lambda link: link + np.inf, "finite"),
        (lambda link: link[None], "jax.vmap"),
        (lambda link: link[:, :-1], "disagree"),
        (lambda link: link[:, :0], "matrix"),
        (lambda link: [[1, 2], [3]], "rectangular"),
        (lambda link: "text", "numbers"),
    ],
)
def test_a_bad_link_is_named_with_its_cause(name, spoil, cause):
    with pytest.raises(ValueError, match=cause) as raised:
        ij.Channels(**LINKS | {name: spoil(LINKS[name])})
    assert name in str(raised.value)


@pytest.mark.parametrize(
    ("name", "value", "cause"),
    [
        ("power", 0, "positive"),
        ("power", np.inf, "finite"),
        ("power", [1, 2], "a scalar"),
        ("power", None, "number"),
        ("power", True, "number"),
        ("user_noise", -90, "isacjax.dbm"),
        ("target_noise", [1, 1], "per target"),
        ("min_sinr", -3, "isacjax.db"),
        ("min_sinr", [1, np.nan], r"index \[1\]"),
        ("min_sinr", [1, 2, 3], "per user"),
        ("max_leakage", 0, "isacjax.db"),
        ("max_leakage", 1j, "real"),
        ("phase_bits", 0, "from 1 to 8"),
        ("phase_bits", 1.5, "whole number"),
        ("user_error", -1, "zero or more"),
        ("objective", lambda e, x: abs(x), "real scalar"),
        ("constraints", lambda e, x: x, "real values"),
    ],
)
def test_a_bad_limit_is_named_with_its_cause(name, value, cause):
    with pytest.raises(ValueError, match=f"{name} must .*{cause}"):
        ij.Problem(ij.Channels(**LINKS), **{name: value})


def test_a_value_that_float32_would_lose_is_refused():
    with jax.enable_x64(False), pytest.raises(ValueError, match=r"user_noise .* float32"):
        oracle.random_problem(user_noise=1e-50)


def test_sizes_past_the_limits_are_refused_before_any_copy():
    def channels(elements):
        shapes = (elements, 2), (1, 2), (1, elements), (elements,)
        return ij.Channels(*(np.broadcast_to(1.0, shape) for shape in shapes))

    assert channels(100_000).elements == 100_000
    with pytest.raises(ValueError, match="size limit"):
        channels(10**11)
    with pytest.raises(ValueError, match="size limit"):
        ij.paper_problem(jax.random.key(0), elements=10**6, antennas=200)


def test_a_gain_problem_needs_a_target():
    channels = ij.Channels(LINKS["bs_irs"], LINKS["bs_users"], LINKS["irs_users"])
    with pytest.raises(ValueError, match="irs_targets"):
        ij.Problem(channels)


def test_a_design_of_the_wrong_shape_is_named():
    problem = oracle.random_problem()
    with pytest.raises(ValueError, match=r"design.beamformers has shape \(5, 3\)"):
        ij.sinr(problem, ij.Design(np.ones((5, 3)), np.ones(8)))
    with pytest.raises(ValueError, match=r"design.reflection has shape \(1,\)"):
        ij.sinr(problem, ij.Design(np.ones((3, 5)), np.ones(1)))


def test_importing_changes_no_setting_and_loads_nothing_heavy():
    code = (
        "import sys, jax; before = dict(jax.config.values); import isacjax;"
        "print(all(jax.config.values[name] == value for name, value in before.items()),"
        "{'cvxpy', 'matplotlib', 'pandas'} & set(sys.modules))"
    )
    printed = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert printed.stdout.strip() == "True set()", printed.stderr
