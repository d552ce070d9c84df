import jax
import numpy as np
import pytest

import isacjax as ij
from tests import reference


def test_mean_powers_follow_the_path_loss():
    keys = jax.random.split(jax.random.key(0), 2000)
    channels = jax.vmap(lambda key: ij.paper_problem(key, elements=16))(keys).channels
    expected = {
        "bs_irs": 20**-2.2,
        "bs_users": np.linalg.norm([20, 70, 2.5]) ** -3.6,
        "irs_users": np.linalg.norm([70, 2.5]) ** -2.2,
        "irs_targets": 10**-2,
    }
    for name, gain in expected.items():
        assert np.mean(abs(getattr(channels, name)) ** 2) / 1e-3 == pytest.approx(gain, rel=0.03)
    # For Rician fading of factor κ, E|h|⁴ / (E|h|²)² = (κ² + 4κ + 2) / (κ + 1)².
    power, factor = abs(channels.bs_irs) ** 2, 10**0.3
    kurtosis = (factor**2 + 4 * factor + 2) / (factor + 1) ** 2
    assert np.mean(power**2) / np.mean(power) ** 2 == pytest.approx(kurtosis, rel=0.01)


def test_a_key_gives_one_draw_at_either_precision_and_in_either_style():
    wide = ij.paper_problem(jax.random.key(3), elements=10)
    with jax.enable_x64(False):
        narrow = ij.paper_problem(jax.random.PRNGKey(3), elements=10)
    assert narrow.channels.bs_irs.dtype == np.complex64
    for one, other in zip(jax.tree.leaves(wide), jax.tree.leaves(narrow), strict=True):
        np.testing.assert_allclose(one, other, rtol=1e-3)


@reference.needs_reference
def test_target_and_limits_are_those_of_the_reference_cases():
    case, problem = reference.case("paper-n100-0"), ij.paper_problem(jax.random.key(0))
    np.testing.assert_allclose(problem.channels.irs_targets, case["irs_targets"])
    for name in ("power", "min_sinr", "max_leakage", "user_noise", "target_noise"):
        np.testing.assert_allclose(getattr(problem, name), case[name])


def test_bad_arguments_are_named():
    with pytest.raises(TypeError, match="key must be one JAX key"):
        ij.paper_problem(0)
    with pytest.raises(ValueError, match="users must be a whole number"):
        ij.paper_problem(jax.random.key(0), users=0)
    with pytest.raises(ValueError, match="azimuth_deg has 2 values and elevation_deg 3"):
        ij.paper_problem(jax.random.key(0), azimuth_deg=[0, 1], elevation_deg=[0, 1, 2])
