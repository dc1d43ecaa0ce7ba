"""What the diagnosis finds is undone by the tasks, however they are called."""

import io
from dataclasses import replace

import dask.array as da
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracle import psnr
from PIL import Image
from scipy import ndimage
from skimage import data

import plejax
from plejax import Noise
from plejax.spec.levelmap import LevelMap

GRAY = data.camera()[90:178, 200:288].astype(float)
FAST = {"preset": "fast"}
SIGMAS = np.linspace(3, 25, 88) * np.ones((88, 1))
RISING = replace(Noise.from_gain(0, 1), level_map=LevelMap(SIGMAS[:1], GRAY.shape))


def test_padding_is_kept_and_does_not_reach_the_picture(rng):
    outside = np.hypot(*(np.indices(GRAY.shape) - 44)) > 42
    noisy = np.rint(rng.normal(GRAY, 10))
    near, far = (
        plejax.denoise(np.where(outside, paint, noisy), full_output=True, uncertainty=True, **FAST)
        for paint in (-500, -3024)
    )
    assert_array_equal(far.image[outside], -3024)
    assert_array_equal(far.uncertainty[outside], 0)
    assert_allclose(near.image[~outside], far.image[~outside], atol=1e-3)
    assert psnr(far.image[~outside], GRAY[~outside]) > psnr(noisy, GRAY) + 3
    assert_array_equal(far.damage.overlay, outside)
    assert far.damage.missing is None


@pytest.mark.parametrize("quality", [None, 90])
def test_bars_do_not_ring_into_a_deblurred_frame(rng, quality):
    kernel, truth = np.eye(7) / 7, 60 + 0.7 * GRAY[:80, :80]
    frame = np.rint(rng.normal(ndimage.convolve(truth, kernel), 1)).astype(np.uint8)
    frame[:19] = 0
    if quality:
        Image.fromarray(frame).save(file := io.BytesIO(), "JPEG", quality=quality)
        frame = Image.open(file)
    result = plejax.deblur(frame, kernel, **FAST)
    assert_array_equal(result[:19], np.asarray(frame)[:19])
    assert psnr(result[19:], truth[19:]) > psnr(np.asarray(frame)[19:], truth[19:]) + 3


def test_hot_pixels_are_kept_and_do_not_ring(rng):
    kernel, truth = np.eye(7) / 7, 0.4 * GRAY[:80, :80]
    hot = rng.random(truth.shape) < 0.003
    frame = np.where(hot, 255, rng.normal(ndimage.convolve(truth, kernel), 1))
    result = plejax.deblur(frame, kernel, **FAST)
    assert_array_equal(result[hot], 255)
    assert psnr(result[~hot], truth[~hot]) > psnr(frame[~hot], truth[~hot]) + 3


def test_a_level_map_beats_one_sigma_through_every_door(rng):
    noisy = rng.normal(GRAY, SIGMAS)
    mapped = plejax.denoise(noisy, noise=RISING, **FAST)
    assert (
        psnr(mapped, GRAY)
        > psnr(plejax.denoise(noisy, sigma=np.sqrt(np.mean(SIGMAS**2)), **FAST), GRAY) + 0.5
    )
    lazy = plejax.denoise(da.from_array(noisy, chunks=30), noise=RISING, **FAST)
    assert_allclose(lazy.compute(), mapped, atol=0.3)


@pytest.mark.slow
def test_a_level_map_can_be_traced_through(rng):
    noisy = rng.normal(GRAY, SIGMAS)
    pure = jax.jit(lambda image: plejax.functional.denoise(image, noise=RISING, **FAST))(noisy)
    assert psnr(pure, GRAY) == pytest.approx(psnr(plejax.denoise(noisy, noise=RISING, **FAST), GRAY), abs=0.3)


def test_what_belongs_to_one_images_places_is_not_used_on_another_shape(rng):
    other = rng.normal(GRAY[:, :80], 1)
    assert_array_equal(*(plejax.denoise(other, noise=n, **FAST) for n in (RISING, Noise.from_gain(0, 1))))


def test_the_shadows_of_a_high_dynamic_range_are_denoised(rng):
    truth = (GRAY / 255 + 0.1) * np.geomspace(30, 1e6, 88)
    errors = (plejax.denoise(rng.poisson(truth) * 1.0, noise=Noise.from_gain(1), **FAST) - truth) / truth**0.5
    assert np.sqrt(np.mean(errors[:, :20] ** 2)) < 0.9
    assert np.sqrt(np.mean(errors**2)) < 1.05


@pytest.mark.slow
def test_a_fixed_pattern_is_removed_from_a_film(rng):
    film = np.stack([data.camera()[90 + t : 138 + t, 200:248] for t in range(16)]).astype(float)
    noisy = rng.normal(film + rng.normal(0, 12, (48, 48)), 3)
    by_frame = [plejax.denoise(frame, sigma=12.4, **FAST) for frame in noisy]
    assert psnr(plejax.denoise(noisy, channel_axis=None, **FAST), film) > psnr(np.stack(by_frame), film)


def test_correlated_noise_does_not_wrap_around_under_a_tiny_kernel(rng):
    truth = np.linspace(20, 220, 88) * np.ones((88, 1))
    grain = ndimage.gaussian_filter(rng.normal(0, 9, truth.shape), 0.8, mode="wrap")
    assert np.abs(plejax.deblur(truth + grain, np.ones((1, 1)), **FAST) - truth).max() < 15
