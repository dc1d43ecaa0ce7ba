import jax.numpy as jnp
import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose
from scipy import ndimage

from plejax.core import Convolution, Identity, Mixture, match_patches
from plejax.solvers import Splitting, split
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


@pytest.mark.parametrize("across", [False, True])
def test_each_group_gets_the_wiener_filter_of_its_own_moments(across, rng):
    pilot, image = rng.normal(size=(2, 12, 12, 1))
    groups = match_patches(jnp.asarray(pilot), 3, 2, 4, 5)
    denoise = group_denoiser(
        jnp.asarray(pilot), groups, jnp.full(len(groups), 0.8), 0.1 / 0.8**2, Filtering((3, 3), across=across)
    )
    estimates = []
    for group in np.asarray(groups):
        model, data = (
            np.array([array[r : r + 3, c : c + 3].ravel() for r, c in group]) for array in (pilot, image)
        )
        level = model.mean()
        model, data = ((array - level).T if across else array - level for array in (model, data))
        moments = model.T @ model / len(model) + 0.1 * np.eye(model.shape[1])
        filtered = level + data @ oracle.gain(moments, np.eye(len(moments)), 0.8).T
        estimates += list(filtered.T if across else filtered)
    expected = oracle.average(estimates, np.reshape(groups, (-1, 2)).tolist(), image.shape, 3)
    assert_allclose(denoise(jnp.asarray(image)), expected, atol=1e-4)
