"""Brightness is a measurement: highlights, clipping, raw gains, measured kernels, and what stays missing."""

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracle import psnr
from PIL import Image
from scipy import ndimage
from skimage import data

import plejax
from experiments.harness import fields, masks
from plejax.spec.psf import read_psf

FAST = {"preset": "fast"}
KERNEL = plejax.gaussian_kernel(1.5, 21)


@pytest.mark.parametrize("width", [0.5, 1.2])
@pytest.mark.parametrize(
    ("task", "slack"), [("denoise", 0.01), ("zoom", 0.05), ("deblur", 0.05), ("inpaint", 0.05)]
)
def test_stars_keep_their_flux_and_do_not_ring(rng, task, slack, width):
    scene, kernel, places = np.zeros((36, 36)), plejax.gaussian_kernel(width, 7), [(9, 9), (26, 12), (14, 27)]
    scene[tuple(zip(*places, strict=True))] = 3e4, 1e6, 3e7
    seen = rng.poisson(ndimage.convolve(scene, kernel) + 200).astype(np.uint32)
    arguments = {"deblur": [kernel], "inpaint": [np.eye(36, k=1) * (width > 1) + np.eye(36, k=30)]}.get(
        task, []
    )
    result = getattr(plejax, task)(seen, *arguments, **FAST) - 200.0
    factor = len(result) // 36
    for row, column in places:
        box = np.s_[factor * (row - 6) : factor * (row + 7), factor * (column - 6) : factor * (column + 7)]
        assert result[box].sum() / factor**2 == pytest.approx(
            scene[row, column], rel=slack + 500 / scene[row, column]
        )
    assert result.min() > -90


def test_a_star_too_bright_for_its_dtype_keeps_its_flux_and_place(rng):
    scene = np.zeros((36, 36))
    scene[17, 20] = 6e5
    seen = rng.poisson(ndimage.convolve(scene, KERNEL) + 200).astype(np.uint16)
    star = plejax.deblur(seen, KERNEL, **FAST) - 200.0
    assert star.sum() == pytest.approx(6e5, rel=0.02)
    assert ndimage.center_of_mass(star) == pytest.approx((17, 20), abs=0.1)
    assert (star > 1000).sum() <= 13


@pytest.mark.parametrize("column", [24, 47])
@pytest.mark.filterwarnings("ignore::plejax.InputWarning")
def test_a_resolved_star_is_not_broken_into_dots(rng, column):
    """The second lies on the border, and the fainter star beside it is too dim to count as a highlight."""
    points = np.zeros((64, 64))
    points[20, column], points[27, column - 5] = 2e5, 900
    sky = ndimage.gaussian_filter(points, 1.2) + rng.normal(200, 1, points.shape) + np.arange(64) / 2
    seen = ndimage.convolve(sky, KERNEL)[:48, :48] + rng.normal(0, 1, (48, 48))
    assert psnr(sky[:48, :48], plejax.deblur(seen, KERNEL, **FAST)) > psnr(sky[:48, :48], seen) + 4


def test_beads_are_sharpened(rng):
    clean = fields.beads(72, rng)
    seen = rng.poisson(ndimage.convolve(clean, KERNEL)).astype(float)
    assert psnr(clean, plejax.deblur(seen, KERNEL, **FAST)) > psnr(clean, seen) + 8


def test_a_clipped_light_loses_its_trail_and_stays_lit(rng):
    scene, kernel = 0.6 * data.camera()[130:190, 230:290], np.eye(11) / 11
    scene[29:32, 29:32] = 6000
    seen = np.clip(ndimage.convolve(scene, kernel) + rng.normal(0, 1, scene.shape), 0, 255).astype(np.uint8)
    result = plejax.deblur(seen, kernel, **FAST)
    assert result[30, 30] == 255
    assert max(result[26, 26], result[34, 34]) < 180


def test_a_raw_frame_needs_no_white_balance(colour):
    band, gains = np.tile([[0, 1], [1, 2]], (22, 22)), np.array([0.4, 1, 0.6])
    raw = np.take_along_axis(colour, band[..., None], 2)[..., 0]
    shot = plejax.demosaic(raw * gains[band], "RGGB", **FAST)
    assert psnr(colour, shot / gains) > psnr(colour, plejax.demosaic(raw, "RGGB", **FAST)) - 0.5
    assert_array_equal(shot[::2, ::2, 0], 0.4 * raw[::2, ::2])


@pytest.mark.parametrize(("offset", "noise"), [(100, 0), (100, 3), (0, 10), (2000, 20)])
@pytest.mark.parametrize("wrapped", [False, True])
def test_a_measured_kernel_loses_its_background(rng, offset, noise, wrapped):
    measured = 3000 * KERNEL / KERNEL.max() + offset + rng.normal(0, noise, KERNEL.shape)
    with pytest.warns(plejax.InputWarning) as caught:
        cleaned = read_psf(np.fft.ifftshift(measured) if wrapped else measured)
    assert len(caught) == 1 + wrapped
    assert np.abs(cleaned - KERNEL).sum() < 0.06


@pytest.mark.filterwarnings("error")
def test_ordinary_kernels_are_left_alone(rng):
    radius = np.hypot(*np.indices((25, 25)) - 12)
    kernels = [np.ones((9, 9)), np.eye(9), np.eye(9)[::-1], radius < 12, (1 + radius**2 / 6) ** -2.5]
    kernels += [plejax.gaussian_kernel(width, size) for width in (0.5, 1, 2, 4) for size in (5, 7, 9, 15)]
    kernels.append(masks.shake(23, np.random.default_rng(59)))  # It lingers at opposite sides.
    for kernel in kernels + [masks.shake(15, rng) for _ in range(20)]:
        assert_allclose(read_psf(kernel), kernel / kernel.sum())


def test_missing_pixels_stay_missing_when_asked(gray):
    holes = np.eye(44, dtype=bool)
    kept = plejax.denoise(np.where(holes, np.nan, gray), sigma=5, keep_missing=True, **FAST)
    assert_array_equal(np.isnan(kept), holes)
    small = np.ma.masked_array(gray.astype(np.int16), holes)[:22, :22]
    assert_array_equal(
        plejax.zoom(small, keep_missing=True, **FAST).mask, np.kron(holes[:22, :22], np.ones((2, 2)))
    )
    bands = np.dstack([np.where(holes, np.nan, gray), np.nan * gray])
    for image in (bands, da.from_array(bands)):
        assert_array_equal(
            np.asarray(plejax.denoise(image, sigma=5, keep_missing=True, **FAST))[..., 0], kept
        )


@pytest.mark.parametrize("preset", ["fast", "paper"])
def test_a_dead_pixel_of_a_mosaic_stays_missing_in_all_colours(gray, preset):
    raw = gray[:20, :20].copy()
    raw[5, 8] = np.nan
    kept = plejax.demosaic(raw, "RGGB", keep_missing=True, preset=preset)
    assert_array_equal(np.isnan(kept), np.isnan(np.dstack([raw] * 3)))


def test_a_palette_image_is_restored_as_its_colours(colour):
    indexed = Image.fromarray(colour.astype(np.uint8)).quantize(8)
    assert_array_equal(plejax.denoise(indexed, sigma=0), indexed.convert("RGB"))


def test_unknown_chunk_sizes_are_named(gray):
    array = da.from_array(gray, chunks=16)
    with pytest.raises(ValueError, match="compute_chunk_sizes"):
        plejax.denoise(array[array[:, 0] > 0])
