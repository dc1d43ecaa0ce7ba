"""Back-projection, against SciPy's non-negative least squares."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, signal

from plejax.core import Convolution
from plejax.solvers.projection import back_projection

SOFT, SHARPENING = np.array([[1.0, 2, 1], [2, 9, 3], [1, 2, 0]]) / 21, np.outer(*[[-0.5, 2, -0.5]] * 2)


@pytest.mark.parametrize("kernel", [SOFT, SHARPENING], ids=["soft", "sharpening"])
def test_it_reaches_the_least_misfit_above_the_floor(kernel, rng):
    matrix = np.array([signal.convolve2d(one.reshape(8, 8), kernel, "valid").ravel() for one in np.eye(64)]).T
    observed = matrix @ rng.random(64) ** 4 + rng.normal(0, 0.3, 36)
    found = back_projection(
        jnp.asarray(observed.reshape(6, 6, 1)),
        Convolution(kernel, "valid"),
        jnp.zeros((8, 8, 1)),
        jnp.zeros(1),
        3000,
    )
    assert found.min() >= 0
    assert_allclose(matrix @ found.ravel(), matrix @ optimize.nnls(matrix, observed)[0], atol=5e-3)
