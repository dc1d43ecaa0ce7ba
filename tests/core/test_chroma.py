"""Joining luma to colours of half the resolution, against SciPy in float64."""

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose
from scipy import fft, ndimage

from plejax.core.chroma import fine_colour_variance, halved, luma_of, with_colours


@jax.jit
def rebuilt(clean, noisy, sigma):
    return with_colours(luma_of(clean), halved(clean), noisy, sigma)


def test_the_fine_variance_is_that_of_the_chromas_high_frequencies(rng):
    image = rng.normal(size=(20, 30, 3)) * [1, 2, 3]
    squares = fft.dctn(image, norm="ortho")[..., 1:] ** 2
    squares[:10, :15] = np.nan
    found = jax.jit(lambda image: fine_colour_variance(image, halved(image)))(jnp.asarray(image))
    assert_allclose(found, np.nanmean(squares), rtol=1e-4)


def test_a_coloured_edge_is_as_sharp_as_its_luma_without_any_noise_of_the_colours(rng):
    clean = np.where(np.indices((32, 32, 1))[1] < 15, [200.0, 60, 40], [20.0, 30, 50])
    errors = rebuilt(clean, rng.normal(clean, 10), 10.0) - clean
    assert np.sqrt(np.mean(errors**2)) < 1.5


def test_colour_detail_that_the_luma_lacks_is_kept_where_it_exceeds_the_noise(rng):
    clean = ndimage.gaussian_filter(rng.normal(100, 50, (32, 32, 3)), (0.5, 0.5, 0))
    assert np.std(rebuilt(clean, rng.normal(clean, 1), 1.0) - clean) < 1
