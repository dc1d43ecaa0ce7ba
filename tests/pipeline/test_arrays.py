"""Whatever array people bring works, or is refused with the cause."""

import functools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from oracle import psnr

import plejax

MISSING = np.random.default_rng(3).random((44, 44)) < 0.4
inpaint = functools.partial(plejax.inpaint, preset="fast")
TASKS = {
    "inpaint": inpaint,
    "zoom": lambda image: plejax.zoom(image[:24, :24], preset="fast")[::2, ::2],
    "deblur": lambda image: plejax.deblur(image[:40, :40], np.ones((2, 2)), preset="fast"),
    "denoise": functools.partial(plejax.denoise, preset="fast"),
}
every_task = pytest.mark.parametrize("task", TASKS.values(), ids=TASKS)


@every_task
@given(height=st.integers(1, 23), width=st.integers(1, 23))
def test_any_size_keeps_its_shape(task, height, width):
    image = np.random.default_rng(0).uniform(10, 20, (height, width))
    image.ravel()[1::7] = np.nan
    restored = task(image)
    assert restored.shape == image.shape
    assert np.abs(restored - 15).max() < 40


def test_the_paper_preset_takes_images_smaller_than_a_patch():
    assert_allclose(plejax.zoom(np.array([[100.0, 110.0]]), preset="paper", data_range=255), 105, atol=10)


@pytest.mark.parametrize("dtype", ["u1", "i2", ">u2", ">i4", "u8", "i8", "f2", ">f4", "f8", np.longdouble])
def test_any_dtype_comes_back(gray, dtype):
    restored = inpaint(gray.astype(dtype), MISSING)
    assert restored.dtype == np.dtype(dtype)
    assert_allclose(restored.astype(float).clip(0, 255), inpaint(gray, MISSING).clip(0, 255), atol=0.51)


@pytest.mark.parametrize("dtype", [np.int8, np.uint8, np.int64, np.uint64])
def test_integers_saturate_and_floats_overshoot(dtype):
    limits, step = np.iinfo(dtype), np.arange(44) + np.arange(44)[:, None] / 3 > 30
    floats = inpaint(step.astype(float), MISSING)
    assert floats.max() > 1.001
    image = np.array([limits.min, limits.max], dtype)[step.astype(int)]
    assert_allclose(
        (inpaint(image, MISSING).astype(float) - limits.min) / (limits.max - limits.min),
        floats.clip(0, 1),
        atol=0.02,
    )


@every_task
@pytest.mark.parametrize(("scale", "offset"), [(16, 0), (1e-30, 0), (1e25, 0), (1, -1000), (1e-3, 1e7)])
def test_units_do_not_matter(gray, rng, task, scale, offset):
    image = gray + 5 * rng.normal(size=gray.shape)
    image[5:9, 7] = np.nan
    assert psnr(task(image), (task(image * scale + offset) - offset) / scale) > 55


def test_sigma_and_data_range_are_in_the_callers_units(gray):
    expected = plejax.denoise(gray, sigma=20, data_range=255, preset="fast")
    assert (
        psnr(
            expected,
            255 * (plejax.denoise(gray / 255 + 50, sigma=20 / 255, data_range=1, preset="fast") - 50),
        )
        > 55
    )


@every_task
def test_a_hot_pixel_is_kept_and_spoils_nothing(gray, rng, task):
    image = gray + 5 * rng.normal(size=gray.shape)
    image[15, 15] = np.nan
    expected = task(image)
    image[3, 4] = 1e9
    restored = task(image)
    assert restored[3, 4] == 1e9
    restored[3, 4] = expected[3, 4]
    assert psnr(expected, restored) > 38


@every_task
def test_a_star_far_brighter_than_its_sky_is_restored(rng, task):
    star = 1e6 * np.exp(-(np.hypot(*(np.indices((44, 44)) - 12)) ** 2) / 3)
    image = star + rng.normal(size=star.shape)
    image[12, 14] = np.nan
    restored = task(image)
    assert restored.sum() == pytest.approx(star.sum(), rel=0.05)


@every_task
@pytest.mark.parametrize("value", [0, 7, -2.5])
def test_a_constant_image_stays_so(task, value):
    image = np.ma.masked_array(np.full((9, 9), value), np.eye(9))
    assert_array_equal(task(image), np.full((9, 9), value))


@every_task
def test_nan_inf_and_masked_values_are_missing_and_inputs_are_untouched(gray, task):
    holes = np.eye(44, dtype=bool)
    damaged = [np.where(holes, filler, gray) for filler in (np.nan, -np.inf, 1e300)]
    for image in damaged:
        image.flags.writeable = False
    expected = task(np.ma.masked_array(damaged.pop(), holes))
    assert type(expected) is np.ndarray
    assert psnr(gray[: len(expected), : len(expected)], expected) > 15
    for image in damaged:
        assert_array_equal(task(image), expected)


@pytest.mark.parametrize("sigma", [None, 1e-9, 1e-3, 0.02])
def test_a_noiseless_ramp_survives_denoising(sigma):
    ramp = np.add.outer(np.arange(40.0), 0.37 * np.arange(40.0))
    assert_allclose(plejax.denoise(ramp, sigma=sigma), ramp, atol=0.02)


def test_any_non_zero_marks_a_pixel_and_what_it_hides_is_ignored(gray):
    expected = inpaint(gray, MISSING)
    for mask in (255 * MISSING.astype(np.uint8), -0.5 * MISSING, MISSING.tolist()):
        assert_array_equal(inpaint(np.where(MISSING, 1e12, gray), mask), expected)
    assert_array_equal(inpaint(gray), gray)


@pytest.mark.parametrize("channels", [1, 2, 4, 7])
def test_any_channel_count(gray, channels):
    unrelated = [np.rot90(gray, turn) for turn in range(4)] + [np.rot90(gray.T, turn) for turn in range(3)]
    image = np.stack(unrelated[:channels], axis=2)
    alone = np.stack([inpaint(plane, MISSING) for plane in unrelated[:channels]], axis=2)
    assert psnr(image, inpaint(image, MISSING)) > psnr(image, alone) - 2


def test_channels_may_come_first(colour):
    first = np.moveaxis(colour[:, :40], 2, 0)
    expected = np.moveaxis(inpaint(colour[:, :40], MISSING[:, :40]), 2, 0)
    for mask in (MISSING[:, :40], MISSING[None, :, :40], np.broadcast_to(MISSING[:, :40], first.shape)):
        assert_allclose(inpaint(first, mask, channel_axis=0), expected, atol=1e-3)


IMAGE = np.eye(20)
REFUSALS = {
    "nothing is known": (ValueError, lambda: inpaint(IMAGE, np.ones((20, 20)))),
    "every pixel of channel 1": (ValueError, lambda: plejax.denoise(np.dstack([IMAGE, IMAGE * np.nan]))),
    "mask's shape": (ValueError, lambda: inpaint(IMAGE, np.zeros((20, 21)))),
    "mask holds NaN": (ValueError, lambda: inpaint(IMAGE, IMAGE * np.nan)),
    "sums to zero": (ValueError, lambda: plejax.deblur(IMAGE, [[1, -1]])),
    "psf holds NaN": (ValueError, lambda: plejax.deblur(IMAGE, [[1, np.inf]])),
    "2-D kernel": (ValueError, lambda: plejax.deblur(IMAGE, [1, 2, 1])),
    "sigma must not be negative": (ValueError, lambda: plejax.denoise(IMAGE, sigma=-1)),
    "sigma must be finite": (ValueError, lambda: plejax.denoise(IMAGE, sigma=np.nan)),
    "sigma must be a number": (TypeError, lambda: plejax.denoise(IMAGE, sigma="3")),
    "looks like a volume": (ValueError, lambda: plejax.denoise(np.zeros((20, 20, 20)))),
    "a volume with channels": (ValueError, lambda: plejax.denoise(np.zeros((2, 5, 5, 3)))),
    "must have shape": (ValueError, lambda: plejax.denoise(np.zeros(5))),
    "empty": (ValueError, lambda: plejax.denoise(np.zeros((0, 5)))),
    "complex": (TypeError, lambda: plejax.denoise(IMAGE * 1j)),
    "not str": (TypeError, lambda: plejax.denoise("photo.png")),
    "factor must be at least 1": (ValueError, lambda: plejax.zoom(IMAGE, 0.5)),
    "one or the other": (ValueError, lambda: plejax.zoom(IMAGE, 2, size=(50, 50))),
    "only enlarges, but the image is": (ValueError, lambda: plejax.zoom(IMAGE, size=(50, 5))),
    "a length for each axis": (TypeError, lambda: plejax.zoom(IMAGE, size=50)),
    "align must be one of": (ValueError, lambda: plejax.zoom(IMAGE, align="middle")),
    "preset must be one of": (ValueError, lambda: plejax.zoom(IMAGE, preset="slow")),
    "data_range must be positive": (ValueError, lambda: inpaint(IMAGE, data_range=0)),
    "directions must be an integer": (ValueError, lambda: inpaint(IMAGE, directions=-1)),
    "pattern must give each pixel": (ValueError, lambda: plejax.demosaic(IMAGE, "RGB")),
    "lacks one of the colours": (ValueError, lambda: plejax.demosaic(IMAGE[:1], "RGGB")),
    "at least 20x20": (ValueError, lambda: plejax.estimate_blur(IMAGE[:12])),
}


@pytest.mark.parametrize("cause", REFUSALS)
def test_refusals_name_the_cause(cause):
    error, call = REFUSALS[cause]
    with pytest.raises(error, match=cause):
        call()
