"""Deblurring with a grid of kernels."""

import dask.array as da
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from skimage import data

import plejax
from experiments.harness.protocol import psnr
from plejax import core, functional
from plejax.core.varying import KernelGrid
from plejax.io import read_kernel
from plejax.spec.kernels import rms_kernel

CLEAN = data.camera()[100:164, 200:296].astype(float)
GRID = np.array([[plejax.gaussian_kernel((down, across), 9) for across in (0.4, 1, 2)] for down in (2, 0.4)])


def blurred(image, grid=GRID):
    return np.asarray(core.VaryingBlur(grid)(jnp.asarray(image[..., None])))[..., 0]


@pytest.mark.parametrize("corner", [(-8, -8), (20, 31), (40, 70)])
def test_a_tile_is_blurred_as_that_part_of_the_picture_is(corner, rng):
    grid, box = rng.random((7, 12, 5, 4)), [range(start, start + 32) for start in corner]
    tile = np.pad(CLEAN, 8, "symmetric")[np.ix_(*(np.add(side, 8) for side in box))]
    found = KernelGrid(grid, CLEAN.shape).on_tile(box)(jnp.asarray(tile[..., None]))[8:-8, 8:-8, 0]
    expected = blurred(CLEAN, grid)[corner[0] + 8 :, corner[1] + 8 :][:16, :16]
    assert_allclose(found, expected, rtol=1e-4)


def test_the_rms_kernel_has_the_grids_mean_power():
    powers = np.abs(np.fft.fft2(GRID, (127, 127))) ** 2
    assert_allclose(np.abs(np.fft.fft2(rms_kernel(GRID))) ** 2, powers.mean(axis=(0, 1)), atol=1e-12)


def test_equal_kernels_show_the_noise_that_one_does(rng):
    grid = np.tile(np.pad(np.full((1, 9), 1 / 9), ((4, 4), (0, 0))), (2, 2, 1, 1))
    observed = rng.normal(blurred(data.camera()[::5, ::5].astype(float), grid), 1)
    sigmas = [plejax.estimate_noise(observed, psf=psf).sigma(100) for psf in (grid, grid[0, 0])]
    assert_allclose(*sigmas, rtol=0.1)


@pytest.mark.slow
def test_a_grid_beats_its_mean_kernel_through_both_doors(rng):
    observed = rng.normal(blurred(CLEAN), 1)
    result = plejax.deblur(observed, 3 * GRID, preset="fast", full_output=True)
    assert result.sigma == pytest.approx(1, 0.3)
    assert "2x3 grid" in str(result.damage)
    by_mean = plejax.deblur(observed, GRID.mean(axis=(0, 1)), preset="fast")
    assert psnr(CLEAN, result.image) > psnr(CLEAN, by_mean) + 3
    assert_allclose(plejax.restore(observed, result.damage, preset="fast"), result.image, atol=0.05)
    assert (
        psnr(CLEAN, functional.deblur(observed, 3 * GRID, sigma=1, preset="fast")) > psnr(CLEAN, by_mean) + 3
    )


def test_a_grid_is_read_from_a_numpy_file(tmp_path):
    np.save(tmp_path / "grid.npy", GRID)
    assert_allclose(read_kernel(tmp_path / "grid.npy"), GRID)


@pytest.mark.parametrize(
    ("image", "keywords", "message"),
    [
        (np.ones((20, 20, 20)), {"channel_axis": None}, "2-D or 3-D kernel"),
        (da.from_array(CLEAN), {}, "in memory"),
        (CLEAN, {"preset": "paper"}, "another preset|default preset"),
    ],
)
def test_what_takes_no_grid_says_so(image, keywords, message):
    with pytest.raises(ValueError, match=message):
        plejax.deblur(image, GRID, sigma=1, **keywords)
