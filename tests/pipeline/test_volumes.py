"""Every task on volumes."""

import dask.array as da
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracle import psnr
from scipy import ndimage, signal
from scipy.interpolate import CubicSpline
from skimage import data

import plejax
from experiments.harness import phantoms
from plejax import functional
from plejax.functional.voxels import Voxels
from plejax.pipeline import lazy
from plejax.pipeline.tiling import plan_tiles

CLEAN = phantoms.tissue((12, 20, 20), np.random.default_rng(0))
NOISY = CLEAN + np.random.default_rng(1).normal(0, 20, CLEAN.shape)
FAST = {"preset": "fast", "channel_axis": None}
slow = pytest.mark.slow


def alone(task, *stacks, **keywords):
    return np.stack([task(*planes, preset="fast", **keywords) for planes in zip(*stacks, strict=True)])


def test_a_volume_beats_its_slices_and_its_mixture_can_be_reused():
    result = plejax.denoise(NOISY, sigma=20, full_output=True, **FAST)
    assert psnr(CLEAN, result.image) > psnr(CLEAN, alone(plejax.denoise, NOISY, sigma=20)) + 1
    assert result.labels.shape == CLEAN.shape
    again = plejax.denoise(NOISY[None], sigma=20, mixture=result.mixture, preset="fast", channel_axis=0)
    assert psnr(CLEAN, again[0]) > psnr(CLEAN, result.image) - 0.3


def test_photon_counts_need_nothing_given_and_keep_their_mean(rng):
    counts = rng.poisson(CLEAN / 10).astype(np.uint16)
    result = plejax.denoise(counts, **FAST)
    assert (result.dtype, result.mean()) == (np.uint16, pytest.approx(counts.mean(), rel=0.01))
    assert psnr(CLEAN, 10 * result) > psnr(CLEAN, 10 * counts) + 7


@pytest.mark.parametrize("axis", [0, 2])
def test_unrelated_slices_come_out_as_they_would_alone(rng, axis):
    stack = np.stack([data.camera()[row : row + 44, 230:274] for row in (90, 130, 300)]) + rng.normal(
        0, 20, (3, 44, 44)
    )
    result = plejax.denoise(np.moveaxis(stack, 0, axis), sigma=20, **FAST)
    assert_array_equal(np.moveaxis(result, axis, 0), alone(plejax.denoise, stack, sigma=20))


@slow
@pytest.mark.parametrize("depth", [2, 3])
def test_a_thin_stack_is_no_worse_than_its_slices(depth):
    clean, noisy = CLEAN[:depth], NOISY[:depth]
    assert psnr(clean, plejax.denoise(noisy, sigma=20, **FAST)) > psnr(
        clean, alone(plejax.denoise, noisy, sigma=20)
    )


@slow
def test_missing_voxels_and_a_missing_slice_are_filled(rng):
    lost = rng.random(CLEAN.shape) < 0.7
    result = plejax.inpaint(CLEAN * ~lost, lost, **FAST)
    assert_array_equal(result[~lost], CLEAN[~lost])
    assert psnr(CLEAN, result) > psnr(CLEAN, alone(plejax.inpaint, CLEAN, lost)) + 2
    gap = np.where(np.arange(12)[:, None, None] == 5, np.nan, CLEAN)
    assert psnr(CLEAN[5], plejax.inpaint(gap, **FAST)[5]) > psnr(CLEAN[5], CLEAN[[4, 6]].mean(axis=0)) + 1


@slow
def test_a_zoom_along_one_axis_keeps_the_slices_and_beats_a_spline():
    result = plejax.zoom(CLEAN[::2], (2, 1, 1), spacing=(2, 1, 1), **FAST)
    assert_array_equal(result[::2], CLEAN[::2])
    assert (
        psnr(CLEAN[:11], result[:11])
        > psnr(CLEAN[:11], CubicSpline(range(0, 12, 2), CLEAN[::2])(range(11))) + 1
    )


@slow
def test_a_kernel_as_large_as_the_stack_is_undone_without_negative_light(rng):
    clean, psf = np.zeros((12, 20, 20)), phantoms.widefield_psf((12, 20, 20))
    clean[4, 5:15, 8] = clean[7, 10, 4:16] = 255
    seen = rng.poisson(100 * ndimage.convolve(clean, psf, mode="constant")) / 100
    result = plejax.deblur(seen, psf, noise=plejax.Noise.from_gain(0.01), **FAST)
    assert psnr(clean, result) > psnr(clean, seen) + 6
    assert result.min() > -0.01
    assert functional.deblur(seen, psf, sigma=0.3, **FAST).min() > -0.01


@slow
def test_light_from_far_outside_a_dense_volume_does_not_pass_for_detail(rng):
    whole, psf = phantoms.tissue((31, 79, 79), rng), phantoms.widefield_psf((16, 48, 48), defocus=14)
    clean, seen = whole[7:23, 23:55, 23:55], signal.fftconvolve(whole, psf, "valid")
    result = plejax.deblur(seen + rng.normal(0, 0.2, seen.shape), psf, sigma=0.2, channel_axis=None)
    assert psnr(clean, result) > psnr(clean, seen) + 1


@slow
def test_a_lazy_volume_is_restored_in_blocks_without_seams(monkeypatch):
    monkeypatch.setattr(lazy, "_VOLUME_BLOCK", 12)
    noisy, clean = (
        np.concatenate([volume, volume[:, ::-1]], axis=1)[:, :36, :12] for volume in (NOISY, CLEAN)
    )
    result = plejax.denoise(da.from_array(noisy, (1, -1, -1)), sigma=20, **FAST)
    assert result.chunks == ((12,), (12, 12, 12), (12,))
    assert psnr(clean, result.compute()) == pytest.approx(
        psnr(clean, plejax.denoise(noisy, sigma=20, **FAST)), abs=0.25
    )


@slow
def test_the_pure_function_agrees_with_the_front_door():
    with jax.numpy_dtype_promotion("strict"):
        result = jax.jit(lambda volume: functional.denoise(volume, sigma=20.0, **FAST))(NOISY)
    assert_allclose(psnr(CLEAN, result), psnr(CLEAN, plejax.denoise(NOISY, sigma=20, **FAST)), atol=0.1)


@slow
@pytest.mark.parametrize(
    ("task", "arguments"),
    [("inpaint", []), ("zoom", [(2, 1, 1)]), ("deblur", [np.ones((4, 3, 2))]), ("denoise", [])],
)
def test_every_pure_task_traces_on_a_volume_with_channels(task, arguments):
    def restore(volume):
        noise = plejax.Noise.from_spectrum(1 + np.eye(4))
        return getattr(functional, task)(
            volume, *arguments, noise=noise, spacing=(3, 1, 1), channel_axis=1, preset="fast"
        )

    with jax.enable_x64(), jax.numpy_dtype_promotion("strict"):
        assert jax.eval_shape(restore, np.zeros((5, 2, 9, 22))).shape == (
            10 if task == "zoom" else 5,
            2,
            9,
            22,
        )


@pytest.mark.parametrize("shape", [(2, 3000, 3000), (81, 80, 80), (300, 200, 100), (1, 1, 1), (5000, 9, 9)])
@pytest.mark.parametrize("kernel", [None, np.ones((9, 3, 3))])
def test_tiles_are_alike_bounded_and_partition_the_volume(shape, kernel):
    tiles, owners = plan_tiles(shape, (1, 1, 1), kernel), np.zeros(shape, np.uint8)
    (sides,) = {tuple(map(len, tile.box)) for tile in tiles}
    for box, core in tiles:
        assert all(
            outer.start <= inner.start and inner.stop <= outer.stop
            for outer, inner in zip(box, core, strict=True)
        )
        owners[tuple(slice(side.start, side.stop) for side in core)] += 1
    assert (owners == 1).all()
    assert np.prod(sides) < 2e6


def test_patches_fit_the_voxels():
    assert Voxels((50, 50, 50)).patch(4) == (4, 4, 4)
    assert Voxels((50, 2, 50)).patch(4) == (5, 2, 6)
    assert Voxels((50, 50, 50), (4.0, 1.0, 1.0)).patch(5) == (3, 6, 6)
    assert Voxels((50, 50, 50)).patch(5, (4, 1, 1))[0] > 4


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: plejax.denoise(NOISY), "pass channel_axis=None"),
        (lambda: plejax.denoise(NOISY[..., None]), "pass their axis"),
        (lambda: plejax.denoise(NOISY[None], channel_axis=None), "one volume at a time"),
        (lambda: plejax.denoise(NOISY, channel_axis=None, preset="paper"), "two-dimensional"),
        (lambda: plejax.denoise(NOISY[0], spacing=(1, 1)), "spacing is for volumes"),
        (lambda: plejax.denoise(NOISY, spacing=(0, 1, 1), **FAST), "spacing must be positive"),
        (lambda: plejax.zoom(NOISY, (2, 2), **FAST), "each of the 3 axes"),
        (lambda: plejax.deblur(NOISY[0], np.ones((3, 3, 3))), "2-D kernel"),
    ],
)
def test_refusals_say_what_to_pass(call, message):
    with pytest.raises(ValueError, match=message):
        call()
