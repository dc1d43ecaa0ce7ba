"""Alignment and agreement, which need no solver."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import ndimage
from skimage import data

import plejax
from experiments.harness.bursts import view
from experiments.harness.protocol import psnr
from plejax.measure.frames.between import between
from plejax.measure.frames.frame import Frame
from plejax.measure.frames.images import own_places
from plejax.measure.frames.mean import average
from plejax.measure.frames.reference import sharpest
from plejax.measure.frames.registration import register
from plejax.measure.units import Units

SCENE, SIDES = data.camera()[40:300, 130:390].astype(float), (112, 128)
CLEAN = view(SCENE, SIDES)
SHIFTS = [(0, 0), (2.3, -4.1), (-5.5, 1.2), (3.7, 6.4), (-1.2, -2.8)]


def as_frames(pictures):
    return [Frame(picture[..., None], None, Units(np.zeros(1), 1.0)) for picture in pictures]


def registered(pictures, sigma):
    return register(as_frames(pictures), 0, plejax.Noise.from_gain(0, sigma), True, lambda *_: None)


def mean_of(pictures, sigma):
    return average(registered(pictures, sigma))[0][..., 0]


def shaken(rng, sigma):
    return [rng.normal(view(SCENE, SIDES, 0, shift), sigma) for shift in SHIFTS]


def misplacement(burst, degrees, shift):
    """The RMS distance between where the reference's pixels are found in frame 1, and where they are."""
    x, y = burst.frames[1].motion.in_frame()
    truth = [view(axis, SIDES, degrees, shift) for axis in np.indices(SCENE.shape, float)]
    found = [ndimage.map_coordinates(axis, (y, x), order=1) for axis in truth]
    errors = np.subtract(found, [view(axis, SIDES) for axis in np.indices(SCENE.shape, float)])
    return np.sqrt(np.mean(errors[:, 35:-35, 40:-40] ** 2))


@pytest.mark.parametrize(("degrees", "shift"), [(0, (0.4, -0.3)), (1.5, (9.3, -14.6)), (70, (2, 3))])
def test_motion_is_found_under_noise_and_another_exposure(degrees, shift, rng):
    pictures = rng.normal([CLEAN, 0.7 * view(SCENE, SIDES, degrees, shift) + 10], 15)
    burst = registered(pictures, 15)
    assert misplacement(burst, degrees, shift) < 0.15
    assert burst.frames[1].exposure.gain == pytest.approx(1 / 0.7, 0.03)


def test_a_fixed_pattern_does_not_hold_the_shift_at_zero(rng):
    pattern = rng.normal(0, 25, SIDES) + rng.normal(0, 12, SIDES[1]) + 3000 * (rng.random(SIDES) < 0.005)
    pictures = [rng.normal(view(SCENE, SIDES, 0, shift) + pattern, 3) for shift in ((0, 0), (6.5, -7.5))]
    assert misplacement(registered(pictures, 28), 0, (6.5, -7.5)) < 0.4


def test_local_motion_is_followed_both_ways(rng):
    rows, columns = np.indices(SIDES)
    bent = ndimage.map_coordinates(CLEAN, (rows + 2 * np.sin(columns / 12), columns), mode="mirror")
    burst = registered(rng.normal([CLEAN, bent], 2), 2)
    motion = burst.frames[1].motion
    assert burst.frames[1].weights.mean() > 0.7 * 255
    assert np.median(np.abs(motion.in_reference(motion.in_frame()) - own_places(SIDES))) < 0.01


def test_the_mean_has_the_variance_that_it_claims(rng):
    mean, variances = average(registered(shaken(rng, 20), 20))
    assert np.std(mean[..., 0] - CLEAN) == pytest.approx(20 * variances.mean() ** 0.5, 0.15)
    assert np.median(variances) == pytest.approx(1 / len(SHIFTS), 0.1)


@pytest.mark.parametrize("frame", [0, 2])
def test_a_passer_by_leaves_no_ghost(frame, rng):
    pictures = shaken(rng, 4)
    pictures[frame][40:70, 50:70] = 255
    assert np.abs(mean_of(pictures, 4) - pictures[0])[35:80, 40:80].max() < 30


@pytest.mark.parametrize("frame", [0, 2])
def test_a_cosmic_ray_is_left_out_even_of_the_reference(frame, rng):
    pictures = shaken(rng, 4)
    pictures[frame][np.arange(10, 18), np.arange(104, 112)] += 900
    assert np.abs(mean_of(pictures, 4) - CLEAN)[5:25, 100:120].max() < 15


def test_stars_keep_their_flux_under_changing_seeing(rng):
    stars = np.zeros(SCENE.shape)
    stars[20::24, 20::24] = rng.uniform(2e3, 4e4, (10, 10))
    widths = (1.2, 1.3, 1.4, 1.3, 1.5)
    pictures = [
        rng.normal(view(ndimage.gaussian_filter(stars, width), SIDES, 0, shift), 3)
        for width, shift in zip(widths, SHIFTS, strict=True)
    ]
    places = np.pad(view(stars, SIDES)[6:-6, 6:-6] > 1e3, 6)
    fluxes = ndimage.uniform_filter(mean_of(pictures, 3), 13)[places] * 13**2
    assert_allclose(fluxes, view(stars, SIDES)[places], rtol=0.02, atol=100)


def test_blurred_unrelated_and_copied_frames_are_left_out_and_never_the_reference(rng):
    pictures = shaken(rng, 2)
    blurred, unrelated = rng.normal(ndimage.gaussian_filter(CLEAN, 2.5), 2), data.grass()[:112, :128] / 1.0
    assert list(registered([*pictures, blurred, unrelated, pictures[0]], 2).frames) == [0, 1, 2, 3, 4]
    assert sharpest(as_frames([blurred, unrelated, *pictures])) >= 2


def test_a_brighter_frame_counts_only_where_it_is_not_clipped(rng):
    pictures = [
        np.minimum(gain * picture, 255) for gain, picture in zip((1, 2, 2, 2, 2), shaken(rng, 4), strict=True)
    ]
    assert psnr(CLEAN, mean_of(pictures, 4)) > psnr(CLEAN, pictures[0]) + 1
    assert sharpest(as_frames(pictures[::-1])) == 4


def test_noisier_frames_count_less_and_blurred_ones_not_at_all(rng):
    first = rng.normal(CLEAN, 5)
    assert psnr(CLEAN, mean_of([first, *shaken(rng, 15)[1:]], 5)) > psnr(CLEAN, first) + 0.8
    blurred = [rng.normal(ndimage.gaussian_filter(picture, 1.5), 15) for picture in shaken(rng, 0)]
    assert list(registered([rng.normal(CLEAN, 15), *blurred], 15).frames) == [0]


def test_a_lost_frame_lies_between_its_neighbours():
    before, after = (np.float32(view(SCENE, SIDES, t, (3 * t, -2 * t))[..., None]) for t in (-1, 2))
    assert psnr(CLEAN, between(before, after, 1 / 3)[0][..., 0], 4) > 35
