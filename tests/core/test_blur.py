"""The tasks' blur and its data step, against dense matrices in float64."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose
from scipy import ndimage

from plejax import core
from plejax.core.blur import WeightedBlur


def dense_blur(kernel, shape):
    impulses = np.eye(np.prod(shape)).reshape(-1, *shape)
    return np.array([ndimage.convolve(one, kernel[..., None], mode="wrap").ravel() for one in impulses]).T


def minimiser(matrix, observed, anchor, weight):
    normal = matrix.T @ matrix + weight * np.eye(anchor.size)
    return np.linalg.solve(normal, matrix.T @ observed.ravel() + weight * anchor.ravel())


@pytest.mark.parametrize("shape", [(6, 8, 2), (6, 7, 2)])
def test_the_data_step_is_the_minimiser_and_takes_the_same_steps_as_on_pixels(rng, shape):
    (observed, anchor, start), kernel = rng.normal(size=(3, *shape)), rng.dirichlet(np.ones(6)).reshape(2, 3)
    weights, mixing = rng.random(shape) * (rng.random(shape) < 0.8), rng.normal(size=(2, 2))
    matrix = weights.reshape(-1, 1) * (np.kron(np.eye(weights.size // 2), mixing) @ dense_blur(kernel, shape))
    expected = minimiser(matrix, observed, anchor, 0.1)
    blur = WeightedBlur(*oracle.on_device((kernel, weights, mixing[..., None, None])))
    observed, anchor, start = oracle.on_device((observed, anchor, start))
    assert_allclose(blur.proximal(observed, anchor, 0.1, start, 60).ravel(), expected, atol=2e-3)
    on_pixels = core.Operator.proximal(blur, observed, anchor, 0.1, start, 3)
    assert_allclose(blur.proximal(observed, anchor, 0.1, start, 3), on_pixels, atol=1e-4)


def test_a_preconditioned_data_step_is_exact_at_once_for_a_circular_blur(rng):
    (observed, anchor), kernel = rng.normal(size=(2, 4, 5, 6, 1)), rng.dirichlet(np.ones(27)).reshape(3, 3, 3)
    expected = minimiser(dense_blur(kernel, anchor.shape), observed, anchor, 0.01)
    operator = WeightedBlur(kernel, np.ones(anchor.shape, bool), floor=0.0)
    observed, anchor = oracle.on_device((observed, anchor))
    assert_allclose(operator.proximal(observed, anchor, 0.01, anchor, 1).ravel(), expected, atol=1e-3)


def test_an_operators_own_preconditioner_is_used(rng):
    @jax.tree_util.register_dataclass
    @dataclasses.dataclass(frozen=True)
    class Gains(core.Operator):
        gains: jax.Array

        def __call__(self, image):
            return self.gains * image

        def precondition(self, image, weight):
            return image / (self.gains**2 + weight)

    gains, observed, anchor = rng.normal(size=(3, 4, 5, 1))
    expected = minimiser(np.diag(gains.ravel()), observed, anchor, 0.01)
    observed, anchor = oracle.on_device((observed, anchor))
    found = Gains(jnp.asarray(gains)).proximal(observed, anchor, 0.01, anchor, 1)
    assert_allclose(found.ravel(), expected, rtol=1e-4)
