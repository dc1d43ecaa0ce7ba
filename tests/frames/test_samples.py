"""The normal equations of scattered samples, against SciPy's splines."""

import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose
from scipy import ndimage

from plejax.core.samples import Resampling
from plejax.measure.frames.samples import _equations, _Window


def test_they_are_those_of_a_spline_through_the_blurred_picture(rng):
    shape, kernel = (9, 10, 1), rng.random((3, 3))
    places, values, weights = (
        np.float32(rng.uniform(0.6, 7.4, (2, 5, 8))),
        *np.float32(rng.random((2, 5, 8, 1))),
    )

    def sample(image):
        blurred = ndimage.convolve(image, kernel, mode="wrap")
        return ndimage.map_coordinates(blurred, places[::-1], order=2, mode="grid-wrap").ravel()

    matrix = np.array([sample(impulse.reshape(shape[:2])) for impulse in np.eye(90)])
    stencil, target = _equations([_Window(places, values, np.full_like(values, 2), weights)], shape)
    operator, image = Resampling.of(stencil, jnp.asarray(kernel, float)), rng.normal(size=shape)
    residual = weights.ravel() / 4 * (values.ravel() - image.ravel() @ matrix)
    found = operator.adjoint(target - operator(jnp.asarray(image)), shape)
    assert_allclose(found.ravel(), matrix @ residual, atol=1e-3)
