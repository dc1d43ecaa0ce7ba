"""`restore` finds defects, stripes and noise, undoes them, and leaves the picture's own specks alone."""

from dataclasses import replace

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracle import psnr
from scipy import ndimage
from skimage import data

import plejax

GRAY = data.camera()[90:178, 200:288]
FAST = {"preset": "fast"}


def speckled(picture, rate, rng, levels=256):
    hit = rng.random(picture.shape) < rate
    values = 255 / (levels - 1) * rng.integers(levels, size=picture.shape)
    return np.where(hit, values, picture).astype(picture.dtype), hit


@pytest.mark.parametrize("rate", [0.02, 0.3])
def test_random_impulses_are_removed_better_than_by_a_median(rng, rate):
    damaged, _ = speckled(GRAY, rate, rng)
    medians = (psnr(ndimage.median_filter(damaged, side), GRAY) for side in (3, 5))
    assert psnr(plejax.restore(damaged, only="defects", **FAST), GRAY) > max(medians) + 2


def test_dense_salt_and_pepper_is_as_good_as_masked(rng):
    damaged, hit = speckled(GRAY, 0.7, rng, 2)
    result = plejax.restore(damaged, only="defects", full_output=True, uncertainty=True, **FAST)
    assert psnr(result.image, GRAY) > psnr(plejax.inpaint(damaged, hit, **FAST), GRAY) - 1
    assert_array_equal(result.image[~result.damage.defects], damaged[~result.damage.defects])
    assert result.uncertainty[result.damage.defects].min() > 0


@pytest.mark.filterwarnings("ignore::plejax.InputWarning")
def test_stars_texture_and_clipped_noise_have_no_defects(rng):
    points = np.zeros((128, 128))
    points[tuple(rng.integers(128, size=(2, 60)))] = rng.uniform(200, 2e4, 60)
    stars = rng.normal(ndimage.gaussian_filter(points, 1) + 50, 3)
    for picture in (stars, data.gravel()[:128, :128], rng.normal(GRAY, 50).clip(0, 255), data.text()):
        assert plejax.diagnose(picture).defects is None


def test_hot_voxels_are_found_in_the_callers_layout_and_units(rng):
    volume = rng.normal(-3, 1e-3, (2, 6, 40, 40))
    hot = rng.random(volume.shape) < 0.002
    found = plejax.diagnose(np.where(hot, 1e9, volume), channel_axis=0).defects
    assert_array_equal(found, hot)


def test_a_bar_loses_its_defects_and_keeps_its_colour(rng):
    framed = GRAY.copy()
    framed[:20] = 30
    result = plejax.restore(speckled(framed, 0.02, rng, 2)[0], **FAST)
    assert_array_equal(result[:18], 30)


def test_stripes_are_removed_unless_they_are_skipped(rng):
    truth = (0.7 * data.camera()[100:188, 300:388] + 40).astype(np.uint8)
    striped = np.rint(truth + rng.normal(0, 8, 88)).astype(np.uint8)
    result = plejax.restore(striped, skip="noise", full_output=True, **FAST)
    assert "stripes along the columns" in str(result.damage)
    assert result.image.dtype == np.uint8
    assert psnr(result.image, truth) > psnr(striped, truth) + 5
    assert_array_equal(plejax.restore(striped, result.damage, skip="stripes", **FAST), striped)


def test_noise_alone_is_removed_as_by_denoise(rng):
    noisy = rng.normal(GRAY, 10)
    assert_array_equal(plejax.restore(noisy, **FAST), plejax.denoise(noisy, **FAST))
    assert_array_equal(plejax.restore(noisy, sigma=7, **FAST), plejax.denoise(noisy, sigma=7, **FAST))


def test_a_diagnosis_can_be_reused_and_corrected(rng):
    damaged, hit = speckled(rng.normal(GRAY, 5), 0.02, rng)
    damage = plejax.diagnose(damaged)
    assert_array_equal(plejax.restore(damaged, damage, **FAST), plejax.restore(damaged, **FAST))
    corrected = plejax.restore(damaged, replace(damage, defects=hit, noise=None), **FAST)
    assert_allclose(corrected, plejax.inpaint(damaged, hit, **FAST))


def test_a_strength_of_zero_changes_nothing(rng):
    damaged, _ = speckled(GRAY, 0.02, rng)
    assert_array_equal(plejax.restore(damaged, strength=0, **FAST), damaged)


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"only": "dust"}, "only must be"),
        ({"damage": plejax.Damage(defects=np.ones((3, 3), bool))}, "does not fit"),
        ({"damage": plejax.Damage(defects=np.ones(GRAY.shape, bool))}, "nothing is known"),
        ({"damage": plejax.Damage(factor=(2, 2))}, "use zoom"),
        ({"damage": 5}, "must be a plejax.Damage"),
        ({"preset": "paper"}, "no diagnosis"),
        ({"image": da.zeros((40, 40))}, "in memory"),
    ],
)
def test_refusals_name_their_cause(keywords, cause):
    with pytest.raises((ValueError, TypeError), match=cause):
        plejax.restore(**{"image": GRAY} | keywords)
