"""The E-step by conjugate gradients, against a factorisation for each patch and Gaussian."""

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
from numpy.lib.stride_tricks import sliding_window_view
from numpy.testing import assert_allclose
from skimage import data

from plejax.core import Mask, edge_mixture
from plejax.solvers import MapEM, map_em
from plejax.solvers.completion import complete


def _exact(mixture, patches, known, sigma):
    means, covariances = (np.asarray(field, float) for field in mixture[:2])
    volumes = np.linalg.slogdet(covariances)[1]
    for patch, seen in zip(patches, known, strict=True):
        residuals = (patch - means)[:, seen]
        observed = covariances[:, seen][:, :, seen] + sigma**2 * np.eye(seen.sum())
        solved = np.linalg.solve(observed, residuals[..., None])[..., 0]
        label = np.argmin((solved * residuals).sum(axis=1) + volumes)
        yield means[label] + covariances[label][:, seen] @ solved[label], label


@pytest.mark.parametrize(("channels", "size", "kept"), [(1, 8, 0.3), (1, 8, 0.8), (3, 4, 0.5)])
def test_it_picks_the_same_gaussians_on_a_photograph(channels, size, kept, rng):
    image = data.astronaut()[80:128, 180:228, :channels].astype(float)
    known = rng.random(image.shape) < kept
    mixture = map_em(
        image * known, Mask(known), edge_mixture(size, channels), 3.0, MapEM(iterations=1)
    ).mixture
    patches, seen = (
        sliding_window_view(array, (size, size, channels)).reshape(-1, size * size * channels)
        for array in (image * known, known)
    )
    estimates, labels, _ = jax.jit(complete)(mixture, jnp.asarray(patches), jnp.asarray(~seen), 3.0)
    expected, choices = map(np.array, zip(*_exact(mixture, patches, seen, 3.0), strict=True))
    assert len(set(choices)) > 5
    assert np.mean(labels == choices) >= 0.999
    assert_allclose(estimates[labels == choices], expected[labels == choices], atol=0.2)


def test_its_derivatives_are_the_wiener_filters(rng):
    mixture, patches = oracle.random_mixture(rng, 3, 9), 2 * rng.normal(size=(20, 9))
    known, weights, change = rng.random((20, 9)) < 0.6, *rng.normal(size=(2, 20, 9))
    known[0], known[1] = False, True

    def loss(solve, step):
        moved = mixture._replace(means=mixture.means + step, covariances=mixture.covariances + step)
        return (solve(moved, patches + step * change, 0.5 + step) * weights).sum()

    def exact(mixture, patches, sigma):
        return np.array([estimate for estimate, _ in _exact(mixture, patches, known, sigma)])

    def found(mixture, patches, sigma):
        return complete(oracle.on_device(mixture), patches, jnp.asarray(~known), sigma)[0]

    slope = jax.jit(jax.grad(lambda step: loss(found, step)))(0.0)
    assert_allclose(slope, (loss(exact, 1e-6) - loss(exact, -1e-6)) / 2e-6, rtol=5e-3)
