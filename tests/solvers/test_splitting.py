import jax.numpy as jnp
import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose
from scipy import ndimage

from plejax.core import Convolution, Identity, Mask, Mixture, match_patches
from plejax.solvers import Refinement, Splitting, refine, split
from plejax.solvers.denoisers import Filtering, group_denoiser

PLAIN = {"stride": 1, "momentum": 0.0, "trust": 0.0, "adaptation": 0.0, "emphasis": 0.0, "window": np.inf}


def _centred_mixture(rng, count):
    centre = np.eye(9) - 1 / 9
    mixture = oracle.random_mixture(rng, count, 9)
    return Mixture(0 * mixture.means, centre @ mixture.covariances @ centre, mixture.weights)


def _denoise(image, mixture, noise):
    corners, patches, _ = zip(*oracle.patch_problems(image, np.ones(image.shape, bool), 3), strict=True)
    estimates = []
    for patch in patches:
        scores = oracle.energies(patch - patch.mean(), mixture, np.eye(9), noise, "marginal")
        covariance = mixture.covariances[np.argmin(scores)]
        estimates.append(
            patch.mean()
            + covariance @ np.linalg.solve(covariance + noise**2 * np.eye(9), patch - patch.mean())
        )
    return oracle.average(estimates, corners, image.shape, 3)


def test_one_step_selects_filters_and_averages(rng):
    mixture, image = _centred_mixture(rng, 3), 2 * rng.normal(size=(10, 11, 1))
    settings = Splitting(rounds=1, steps=1, first_noise=0.7, last_noise=0.7, selection_noise=1.0, **PLAIN)
    solution = split(
        jnp.asarray(image), Identity(), oracle.on_device(mixture), 0.7, jnp.asarray(image), settings
    )
    assert_allclose(solution.image, _denoise(image, mixture, 0.7), atol=1e-4)


def test_the_loop_converges_to_admms_fixed_point(rng):
    """With a fixed linear denoiser D, that is (U^T U + w (D^-1 - I)) f = U^T y."""
    mixture, kernel, y = (
        _centred_mixture(rng, 1),
        rng.dirichlet(np.ones(6)).reshape(2, 3),
        rng.normal(size=(6, 6, 1)),
    )
    impulses = np.eye(36).reshape(36, 6, 6, 1)
    blur = np.array([ndimage.convolve(impulse, kernel[..., None]).ravel() for impulse in impulses]).T
    denoiser = np.array([_denoise(impulse, mixture, 1.0).ravel() for impulse in impulses]).T
    expected = np.linalg.solve(
        blur.T @ blur + 0.25 * (np.linalg.inv(denoiser) - np.eye(36)), blur.T @ y.ravel()
    )
    settings = Splitting(rounds=1, steps=150, first_noise=1.0, last_noise=1.0, feedback=1.0, **PLAIN)
    solution = split(
        jnp.asarray(y), Convolution(kernel), oracle.on_device(mixture), 0.5, jnp.asarray(y), settings
    )
    assert_allclose(solution.image.ravel(), expected, atol=2e-3)


def test_symmetric_selection_is_the_same_for_gaussians_that_half_a_turn_keeps(rng):
    mixture, image = _centred_mixture(rng, 4), jnp.asarray(2 * rng.normal(size=(10, 11, 1)))
    turned = mixture._replace(covariances=(mixture.covariances + mixture.covariances[:, ::-1, ::-1]) / 2)
    settings = Splitting(
        rounds=1, steps=1, first_noise=0.7, last_noise=0.7, selection_noise=1.0, symmetric=True, **PLAIN
    )
    solution = split(image, Identity(), oracle.on_device(turned), 0.7, image, settings)
    assert len(np.unique(solution.labels)) > 2
    assert_allclose(solution.image, _denoise(np.asarray(image, float), turned, 0.7), atol=1e-4)


def _sharpened(gain, strength):
    values, vectors = np.linalg.eigh(gain)
    for _ in range(2):
        values = values + strength * values * (1 - values) * (2 * values - 1)
    return vectors * values @ vectors.T


@pytest.mark.parametrize("reused", [False, True])
@pytest.mark.parametrize("across", [False, True])
@pytest.mark.parametrize("extras", [{}, {"sharpening": 0.8, "centring": 0.4, "ranking": 0.5, "window": 1.5}])
def test_each_group_gets_the_wiener_filter_of_its_own_moments(extras, across, reused, rng):
    pilot, image = rng.normal(size=(2, 12, 12, 1))
    groups, how = match_patches(jnp.asarray(pilot), 3, 2, 4, 5), Filtering((3, 3), across=across, **extras)
    denoise = group_denoiser(
        jnp.asarray(pilot), groups, jnp.full(len(groups), 0.8), 0.1 / 0.8**2, how, reused
    )
    estimates, weights = [], []
    window = np.exp(-0.5 * ((np.indices((3, 3)) - 1) ** 2).sum(axis=0) / how.window**2)[..., None]
    for group in np.asarray(groups):
        boxes = [np.s_[r : r + 3, c : c + 3] for r, c in group]
        model, data = (np.array([array[box].ravel() for box in boxes]) for array in (pilot, image))
        level = model.mean() + (how.centring or 0) * (model.mean(axis=1, keepdims=True) - model.mean())
        model, data = ((array - level).T if across else array - level for array in (model, data))
        moments = model.T @ model / len(model) + 0.1 * np.eye(model.shape[1])
        filtered = data @ _sharpened(oracle.gain(moments, np.eye(len(moments)), 0.8), how.sharpening or 0)
        estimates += list(level + (filtered.T if across else filtered))
        weights += [rank**-how.ranking * window for rank in range(1, len(group) + 1)]
    expected = oracle.average(estimates, np.reshape(groups, (-1, 2)), image.shape, 3, weights=weights)
    assert_allclose(denoise(jnp.asarray(image)), expected, atol=1e-4)


def test_an_even_misfit_lowers_every_groups_noise_level_alike(rng):
    """The first data step takes half of the way to an observation that is 2 sigma off, and leaves 1 sigma."""
    start = jnp.asarray(rng.normal(size=(12, 12, 1)))

    def result(level, adaptation):
        settings = Refinement(
            rounds=1,
            steps=1,
            stride=2,
            patch_size=3,
            group_size=5,
            radius=4,
            first_noise=level,
            last_noise=level,
            coupling=level**2,
            adaptation=adaptation,
        )
        return refine(start + 2, Identity(), 1.0, start, settings)

    assert_allclose(result(2.0, np.log(2)), result(1.0, None), atol=1e-4)
    assert np.abs(result(2.0, None) - result(1.0, None)).max() > 0.1


def test_adaptation_does_nothing_without_noise(rng):
    image = jnp.asarray(rng.normal(size=(12, 12, 1)))
    mask = Mask(jnp.asarray(rng.random(image.shape) < 0.5))
    shape = {"rounds": 1, "stride": 2, "patch_size": 3, "group_size": 5, "radius": 4}
    adapted, plain = (
        refine(mask(image), mask, 0.0, image, Refinement(adaptation=power, **shape)) for power in (0.5, 0.0)
    )
    assert np.isfinite(plain).all()
    assert_allclose(adapted, plain)
