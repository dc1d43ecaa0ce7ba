"""Smooth interpolation against SciPy, on the host and traced."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import ndimage

from plejax.core.fill import cubic_zoom, known_density, smooth_fill
from plejax.core.linalg import conjugate_gradients


@pytest.mark.parametrize("factor", [2, 3])
def test_cubic_zoom_is_scipys_spline(rng, factor):
    image = rng.normal(size=(30, 27))
    expected = ndimage.affine_transform(
        image, [1 / factor] * 2, output_shape=(30 * factor, 27 * factor), mode="reflect"
    )
    assert_allclose(cubic_zoom(image[..., None], factor)[..., 0], expected, atol=1e-4)


def test_the_density_is_that_around_missing_pixels(rng):
    known = rng.random((20, 30, 2)) < 0.3
    expected = ndimage.uniform_filter(known * 1.0, (5, 5, 1))[~known].mean() * 25 / 24
    assert_allclose([known_density(known), jax.jit(known_density)(known)], expected, rtol=1e-5)


def test_a_traced_fill_is_the_hosts(rng):
    values, known = rng.normal(size=(7, 5, 2)).astype(np.float32), rng.random((7, 5, 2)) < 0.3
    assert_allclose(
        jax.jit(smooth_fill, static_argnums=2)(values, known, 5), smooth_fill(values, known, 5), atol=1e-3
    )


def test_conjugate_gradients_solve_and_survive_a_zero_target(rng):
    root, target = rng.normal(size=(6, 6)), rng.normal(size=6)
    matrix = root @ root.T + np.eye(6)
    assert_allclose(conjugate_gradients(matrix.dot, target, 9), np.linalg.solve(matrix, target), atol=1e-3)
    slope = jax.grad(lambda target: conjugate_gradients(lambda x: 2 * x, target, 3).sum())(np.zeros(6))
    assert np.isfinite(slope).all()
