"""Filters, whitening and a JPEG's cells, against SciPy in float64."""

import jax.numpy as jnp
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import fft, ndimage
from scipy.interpolate import RegularGridInterpolator

from plejax.core import filters, jpeg, noise

SHAPE = (24, 32, 2)
seeds = st.integers(0, 2**32 - 1)


def table(rng, count=5):
    roots = rng.normal(size=(count, count, 2, 2))
    return np.eye(2) + 0.3 * roots @ roots.swapaxes(2, 3)


def photons(whitener):
    """Variance equal to intensity, in two channels."""
    knots = np.tile([1.0, 30.0, 400.0], (2, 1))
    return noise.NoiseModel(knots, knots, whitener)


def response(whitener, down, across):
    axis = np.linspace(0, 0.5, len(whitener))
    return RegularGridInterpolator((axis, axis), whitener)(tuple(np.meshgrid(down, across, indexing="ij")))


@given(seeds)
def test_a_filter_mixes_channels_at_each_frequency(seed):
    rng = np.random.default_rng(seed)
    image, whitener = rng.normal(size=SHAPE), table(rng)
    gains = response(whitener, np.arange(24) / 48, np.arange(32) / 64)
    expected = fft.idctn(np.einsum("ijcd,ijd->ijc", gains, fft.dctn(image, axes=(0, 1))), axes=(0, 1))
    assert_allclose(filters.apply_filter(jnp.asarray(whitener), jnp.asarray(image)), expected, atol=1e-4)


def test_smoothing_is_a_gaussian_mean_of_the_pixels_inside(rng):
    image = rng.normal(size=SHAPE)
    total, weight = (
        ndimage.gaussian_filter(part, (2, 2, 0), mode="constant", truncate=8)
        for part in (image, 0 * image + 1)
    )
    assert_allclose(filters.smooth(jnp.asarray(image), 2.0), total / weight, atol=1e-5)


def test_shrinking_keeps_the_lowest_frequencies_and_merging_replaces_them(rng):
    image, coarse = rng.normal(size=(24, 24, 2)), jnp.asarray(rng.normal(size=(12, 12, 2)))
    lowest = fft.dctn(image, axes=(0, 1), norm="ortho")[:12, :12]
    assert_allclose(
        filters.dct_downscale(image, (12, 12)), fft.idctn(lowest, axes=(0, 1), norm="ortho"), atol=1e-4
    )
    assert_allclose(
        filters.dct_downscale(filters.merge_scales(image, coarse, 1.0, 1e4), (12, 12)), coarse, atol=1e-4
    )


def test_stabilising_photon_noise_is_the_square_root():
    image = jnp.asarray(np.broadcast_to(np.geomspace(2, 300, 32)[None, :, None], SHAPE))
    transform = noise.stabilising_map(photons(np.eye(2)[None, None]), image, 0.01)
    assert_allclose(transform.level * transform.sigma, np.sqrt(image), rtol=1e-4)
    assert_allclose(noise.whiten(transform, image) / transform.sigma, 2 * np.sqrt(image) - 2, rtol=1e-4)


@given(seeds)
def test_unwhitening_undoes_whitening(seed):
    rng = np.random.default_rng(seed)
    image, other = jnp.asarray(rng.uniform(0, 255, (2, 24, 24, 2)))
    transform = noise.whitening_map(photons(table(rng, 1) * np.ones((5, 5, 1, 1))), image, 2.0)
    transform = noise.rotate_colours(transform, noise.detail_covariance(transform, image))
    assert_allclose(
        noise.unwhiten(transform, image, noise.whiten(transform, image), noise.whiten(transform, other)),
        other,
        atol=0.02,
    )


def test_the_whitened_blur_is_the_blur_then_the_filter_then_the_weights(rng):
    image, kernel, whitener = rng.uniform(50, 200, SHAPE), rng.random((3, 4)), table(rng)
    known = rng.random(SHAPE) < 0.8
    _, operator, _ = noise.whiten_blur(photons(whitener), kernel, image, known, 2.0)
    blurred = fft.fft2(ndimage.convolve(image, kernel[..., None], mode="wrap"), axes=(0, 1))
    gains = response(whitener, np.abs(fft.fftfreq(24)), np.abs(fft.fftfreq(32)))
    filtered = fft.ifft2(np.einsum("ijcd,ijd->ijc", gains, blurred), axes=(0, 1)).real
    level = np.sqrt(np.asarray(filters.smooth(jnp.asarray(image), 2.0)))
    weights = known * np.sqrt(np.sqrt((level**2).mean(axis=(0, 1))) / level).clip(max=1)
    assert_allclose(operator(jnp.asarray(image)), weights * filtered, rtol=1e-3, atol=0.01)


def test_estimates_move_to_the_mean_or_the_median(rng):
    observed = jnp.asarray(100 + 10 * (rng.exponential(size=(48, 48, 2)) - 1))
    transform, known = (
        noise.stabilising_map(photons(np.eye(2)[None, None]), observed, 2.0),
        np.ones((48, 48, 2), bool),
    )
    start = jnp.full(observed.shape, 98.5)
    assert_allclose(
        noise.keep_flux(transform, observed, known, start, 16.0).mean(), observed.mean(), atol=0.1
    )
    assert_allclose(
        noise.keep_median(transform, observed, known, start).mean(), np.median(observed), atol=0.5
    )


@given(seeds, st.tuples(st.integers(-20, 20), st.integers(-20, 20)), st.sampled_from([1, 2]))
def test_a_confined_change_keeps_each_coefficient_in_its_cell(seed, origin, factor):
    rng = np.random.default_rng(seed)
    change, reach, side = rng.normal(0, 5, (40, 40, 1)), rng.uniform(1, 10, (1, 8, 8)), 8 * factor
    cells = jpeg.QuantisationBounds(np.full((1, 1), 2.0), reach, np.full((1, 2), factor), np.array(origin))
    block = (*(slice(-start % side, -start % side + side) for start in origin), 0)
    before, after = (
        2 * fft.dctn(np.asarray(image, float)[block], norm="ortho")[:8, :8] / factor
        for image in (change, jpeg.limit_to_bounds(cells, 0 * change, change < 99, change))
    )
    assert_allclose(after, reach[0] * np.tanh(before / reach[0]), atol=1e-3)
