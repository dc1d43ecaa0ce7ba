"""What is learned of an operator by applying it, against dense algebra."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from plejax import core
from plejax.solvers import linear


def test_a_weighted_mask_is_most_like_itself(rng):
    known = rng.random((20, 20, 1)) < 0.3
    found = linear.density_and_noise(linear.RealForm(core.Mask(known), 1 / 4), known.shape)
    assert found == pytest.approx((known.mean(), 4), 1e-4)


def test_the_start_is_the_posterior_mean_of_a_stationary_field(rng):
    known, observed = rng.random((8, 8, 1)) < 0.5, rng.normal(100, 20, (8, 8, 1))
    # The picture is a corner of a periodic field of 10x10 pixels.
    ring = 2 * np.eye(10) - np.roll(np.eye(10), 1, 0) - np.roll(np.eye(10), -1, 0)
    laplacian = np.kron(ring, np.eye(10)) + np.kron(np.eye(10), ring)
    covariance = 2 * 20**2 * np.linalg.inv(laplacian + (2 * np.pi * 0.005) ** 2 * np.eye(100))
    precision = np.linalg.inv(covariance.reshape(10, 10, 10, 10)[:8, :8, :8, :8].reshape(64, 64))
    mean, weights = observed[known].mean(), known.ravel() / 10**2
    expected = mean + np.linalg.solve(precision + np.diag(weights), weights * (observed.ravel() - mean))
    operator = linear.RealForm(core.Mask(known), 1 / 10)
    found = jax.jit(linear.smooth_estimate, static_argnums=2)(
        operator(jnp.asarray(observed)), operator, known.shape
    )
    assert_allclose(found.ravel(), expected, atol=0.1)
