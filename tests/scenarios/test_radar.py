"""The Cramér–Rao bound and a scene's radar, against simulation, differences and closed forms."""

import jax
import numpy as np
import pytest

import isacjax as ij
from isacjax.scenarios import Scene, line_array
from tests import oracle
from tests.scenarios.test_geometry import KEY, TARGET, angles_of
from tests.scenarios.test_scene import elements, everything, wave

AZIMUTH, ALPHA, NOISE, SNAPSHOTS = 25.0, 0.6 - 0.8j, 1e-11, 8
# Both ways over 10 m, in amplitude.
LOSS = 1e-3 / 10**2
BEAMS = oracle.gaussian(np.random.default_rng(0), 4, 5)
# One compiled program for each radar is cheaper than running it operation by operation.
crb = jax.jit(ij.crb)


def steering(size, azimuth_deg):
    sine = np.sin(np.deg2rad(azimuth_deg))[..., None]
    return np.exp(1j * np.pi * sine * (np.arange(size) - (size - 1) / 2))


def plain_radar(key=KEY, antennas=4, **options):
    angle = np.deg2rad(AZIMUTH)
    target = 10 * np.array([np.cos(angle), np.sin(angle), 0])
    scene = Scene(line_array(antennas), users=(30, -5, 0), targets=target)
    options = {"reflectivity": ALPHA, "snapshots": SNAPSHOTS} | options
    return scene.radar(ij.Problem(scene.channels(key)), NOISE, **options)


def test_the_bound_is_the_variance_of_the_maximum_likelihood_estimate():
    rng, trials = np.random.default_rng(1), 4000
    sent = BEAMS @ np.fft.fft(np.eye(SNAPSHOTS))[:5]  # Its sample covariance is exactly X·Xᴴ.
    grid = AZIMUTH + np.linspace(-2, 2, 401)
    rows = steering(4, grid)
    echoes = LOSS * (rows[:, :, None] * (rows @ sent)[:, None]).reshape(len(grid), -1)
    noise = rng.normal(size=(trials, 4 * SNAPSHOTS, 2)) @ [1, 1j] * (NOISE / 2) ** 0.5
    matched, energies = (ALPHA * echoes[200] + noise) @ echoes.conj().T, (abs(echoes) ** 2).sum(1)
    best = (abs(matched) ** 2 / energies).argmax(1)
    amplitudes = matched[np.arange(trials), best] / energies[best]
    errors = [grid[best] - AZIMUTH, (amplitudes - ALPHA).real, (amplitudes - ALPHA).imag]
    bound = crb(plain_radar(), ij.Design(BEAMS))
    # The sample variance itself scatters by √(2 / trials) = 2.2%.
    np.testing.assert_allclose(np.square(errors).mean(1), np.diag(bound), rtol=0.07)


def test_the_bound_of_a_matched_beam_is_the_closed_form_of_liu_et_al():
    """With all power on the target, CRB = σ² / (2·|α|²·snapshots·P·L·‖ḃ‖²)."""
    beam = steering(4, AZIMUTH).conj()[:, None] / 2 * 3**0.5
    slope = np.pi * np.cos(np.deg2rad(AZIMUTH)) * (np.arange(6) - 2.5) * np.pi / 180
    expected = NOISE / (2 * LOSS**2 * SNAPSHOTS * 3 * 4 * (slope**2).sum())
    assert crb(plain_radar(receiver=line_array(6)), ij.Design(beam))[0, 0] == pytest.approx(
        expected
    )


@pytest.mark.parametrize(
    ("surface", "receiver"),
    [
        (ij.surfaces.Active(1, 1e-7), None),
        (ij.surfaces.BeyondDiagonal(2), line_array(3, position=(20, 0, 3), azimuth_deg=70)),
        (ij.surfaces.Star([0, 0], [1]), line_array(2, position=(9, 9, 0))),
    ],
    ids=["active, monostatic", "beyond-diagonal, mounted", "star, bistatic"],
)
def test_the_fisher_matrix_is_that_of_finite_differences(surface, receiver):
    scene, rng = everything(), np.random.default_rng(2)
    problem = ij.Problem(scene.channels(KEY), surface=surface)
    beams, reflection = (
        oracle.gaussian(rng, 2, 3, 5),
        oracle.gaussian(rng, *problem.reflection_shape),
    )
    if isinstance(surface, ij.surfaces.BeyondDiagonal):
        reflection = 100 * (reflection + reflection.mT)
        phi = np.einsum("bij,bc->bicj", reflection, np.eye(4)).reshape(8, 8)
    else:
        reflection = 100 * reflection
        phi = np.diag(reflection.reshape(-1, 8)[-1])
    station, faces = scene.base_station, scene.surfaces
    span = TARGET - np.asarray(station.position)

    def sight(array, angles):
        """Only the wavefront follows the angles: the array's centre hears what it heard."""
        azimuth, elevation = np.deg2rad(angles)
        toward = [
            *np.cos(elevation) * np.array([np.cos(azimuth), np.sin(azimuth)]),
            np.sin(elevation),
        ]
        place, centre = (
            (TARGET - span + np.linalg.norm(span) * np.array(toward))[None],
            array.position,
        )
        centre = np.asarray(centre)[None]
        return (
            wave(place, elements(array), 2) * wave(TARGET[None], centre, 2) / wave(place, centre, 2)
        )

    outward = inward = np.asarray(problem.channels.bs_irs)
    if receiver is not None:
        inward = np.concatenate(
            [
                np.zeros((2, face.size, receiver.size))
                if np.array_equal(face.position, receiver.position)
                else wave(elements(face), elements(receiver), 2.2)
                for face in faces
            ],
            1,
        )

    def parts(p):
        turned = np.concatenate([sight(face, p[:2]) for face in faces], -1) @ phi
        sent = 0.5 * sight(station, p[:2]) + turned @ outward
        heard = sent if receiver is None else sight(receiver, p[:2]) + turned @ inward
        return (p[2] + 1j * p[3]) * heard.mT @ sent, (p[2] + 1j * p[3]) * heard.mT @ turned

    truth = np.array([*angles_of(span), ALPHA.real, ALPHA.imag])
    noise = NOISE * np.eye(inward.shape[-1])
    if isinstance(surface, ij.surfaces.Active):
        carried = np.concatenate([parts(truth)[1], (phi @ inward).mT], -1)
        noise = noise + 1e-7 * carried @ carried.conj().mT
    slopes = [(parts(truth + h)[0] - parts(truth - h)[0]) @ beams / 2e-4 for h in 1e-4 * np.eye(4)]
    fisher = 2 * np.einsum("ifrm,jfrm->ij", np.conj(slopes), np.linalg.inv(noise) @ slopes).real

    radar = scene.radar(problem, NOISE, receiver=receiver, reflectivity=ALPHA, elevation=True)
    np.testing.assert_allclose(radar.parameters, truth)
    found = np.linalg.inv(crb(radar, ij.Design(beams, reflection)))
    sizes = np.outer(*2 * [np.diag(fisher) ** 0.5])
    np.testing.assert_allclose(found / sizes, fisher / sizes, atol=1e-5)


def test_a_singular_fisher_matrix_names_the_parameter():
    # A horizontal line sees azimuth and elevation only through one cosine.
    with pytest.raises(ValueError, match=r"elevation of target 0 \(parameters\[1\]\) cannot be"):
        ij.crb(plain_radar(elevation=True), ij.Design(BEAMS))


def test_new_draws_share_one_program_and_map():
    one, other = plain_radar(), plain_radar(jax.random.key(1), reflectivity=2 * ALPHA)
    assert jax.tree.structure(one) == jax.tree.structure(other)

    @jax.jit
    @jax.vmap
    def sinr(key, reflectivity):
        return ij.radar_sinr(plain_radar(key, reflectivity=reflectivity), ij.Design(BEAMS))

    expected = LOSS**2 * 4 * (abs(steering(4, AZIMUTH) @ BEAMS) ** 2).sum() / NOISE
    found = sinr(jax.random.split(KEY), np.array([ALPHA, 2 * ALPHA]))
    np.testing.assert_allclose(found, [expected, 4 * expected])


def test_a_radar_refuses_another_scenes_problem():
    with pytest.raises(ValueError, match="differ in elements: 4 in the problem, and 8 in"):
        everything().radar(oracle.random_problem(elements=4))
    with pytest.raises(ValueError, match="reflectivity must be finite and not 0"):
        plain_radar(reflectivity=0)
