"""Cosmic rays and dirt are found, and stars, print and the scene's own lines are not."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage
from skimage import data, transform

import plejax
from experiments.harness import dirt
from plejax.measure.defects import find_defects
from plejax.measure.defects.windows import highest, median_of_nine, regions, smoothed

CAT = data.chelsea()[:240, 100:340].astype(float)


def found(image, strength=1.0, ignored=False, volume=False):
    values = image[..., None] if volume else np.atleast_3d(image)
    mask = find_defects(values, np.broadcast_to(ignored, values.shape), strength)
    return np.zeros(values.shape[:-1], bool) if mask is None else mask.any(axis=-1)


def sky(rng, width):
    points = np.zeros((160, 160))
    points[10::20, 10::20] = 10 ** rng.uniform(3, 5.5, (8, 8))
    return rng.poisson(ndimage.gaussian_filter(points, width) + 100).astype(float)


@pytest.mark.parametrize("side", [3, 5, 7, 17])
def test_the_fast_filters_are_scipys(rng, side):
    plane = rng.random((20, 31))
    assert_array_equal(highest(plane, side), ndimage.maximum_filter(plane, side))
    assert_array_equal(median_of_nine(plane), ndimage.median_filter(plane, 3, mode="mirror"))
    tent = ndimage.uniform_filter(ndimage.uniform_filter(plane, side), side)
    assert_allclose(smoothed(plane, side), tent, rtol=1e-5)


def test_regions_cover_a_picture_once(rng):
    picture, visits = rng.random((1300, 700)), np.zeros((1300, 700))
    for place, box, core in regions(picture.shape):
        assert_array_equal(picture[box][core], picture[place])
        visits[place] += 1
    assert_array_equal(visits, 1)


@pytest.mark.parametrize("width", [0.65, 1.5])
@pytest.mark.parametrize("unit", [1, 1e-18])
def test_tracks_are_found_and_stars_are_not(rng, width, unit):
    stars, rays = sky(rng, width), np.zeros((160, 160))
    assert not found(unit * stars).any()
    steps = np.arange(12)
    rays[14 + steps, 16 + steps // 2] = rays[58:61, 74:88] = rays[100, 40] = 1
    rays *= rng.uniform(1000, 9000, rays.shape)
    mask = found(unit * (stars + rays))
    assert mask[rays > 0].all()
    assert not mask[~ndimage.maximum_filter(rays > 0, 3)].any()


def test_light_print_on_a_dark_ground_is_not_rays(rng):
    page = Image.new("L", (160, 160), 20)
    ImageDraw.Draw(page).text((10, 70), "exposure 300 s", 250, ImageFont.load_default(14))
    assert found(rng.normal(np.asarray(page), 1)).sum() < 5


@pytest.mark.parametrize("shade", [0, 255])
def test_dirt_on_one_frame_is_found_by_the_others(rng, shade):
    film = rng.normal([CAT[t : t + 64, 40:104, 0] for t in range(5)], 2)
    assert not found(film, volume=True).any()
    film[2, 20:27, 30:36] = shade
    film[3] += ndimage.gaussian_filter(np.pad([[2000.0]], (10, 53)), 1.5)
    mask = found(film, volume=True)
    assert mask[2, 20:27, 30:36].all()
    assert mask.sum() <= 9 * 8


@pytest.mark.parametrize(("kind", "shade"), [(dirt.hair, 255), (dirt.dust, 255), (dirt.scratches, 0)])
def test_dirt_on_a_soft_scan_is_found_in_any_units(rng, kind, shade):
    opacity = kind(CAT.shape[:2], rng)
    soiled = dirt.soiled(ndimage.gaussian_filter(CAT, 1.2, axes=(0, 1)), opacity, shade)
    mask = found(soiled)
    assert mask[opacity > 0.7].mean() > 0.7
    assert mask[~ndimage.maximum_filter(opacity > 0, 5)].mean() < 0.005
    assert (found(1e-3 * soiled + 7) != mask).mean() < 1e-3
    assert found(soiled, 0.05).sum() < mask.sum() <= found(soiled, 2).sum()


@pytest.mark.parametrize("picture", [data.camera, data.chelsea, data.hubble_deep_field, data.page])
def test_rods_whiskers_stars_and_print_are_not_dirt(picture):
    assert not found(picture()[:512, :512]).any()


@pytest.mark.parametrize("size", [12, 24])
def test_a_caption_is_not_dirt(size):
    picture = Image.fromarray(CAT.astype(np.uint8))
    ImageDraw.Draw(picture).text((8, 200), "Our cat, summer 1998", "white", ImageFont.load_default(size))
    assert not found(np.asarray(picture)).any()


def test_missing_values_are_no_defects(rng):
    missing = rng.random(CAT.shape) < 0.1
    assert not found(np.where(missing, np.nan, CAT), ignored=missing).any()


@pytest.mark.parametrize("side", [128, 200])
def test_the_skull_of_a_phantom_is_no_hair(rng, side):
    assert not found(rng.normal(255 * transform.resize(data.shepp_logan_phantom(), (side, side)), 3)).any()


def test_a_change_of_exposure_and_a_bead_in_one_slice_stay(rng):
    film, beads = np.stack([0.6 * CAT[:96, :96, 0]] * 5), np.zeros((5, 96, 96))
    film[2] *= 1.4
    beads[2, 8::16, 8::16] = 2e4
    assert found(rng.normal(film, 2), volume=True).mean() < 1e-4
    assert not found(rng.poisson(200 + ndimage.gaussian_filter(beads, (0, 0.85, 0.85))), volume=True).any()


def test_saturated_pixels_and_tracks_do_not_hide_the_others(rng):
    tracks = np.zeros((200, 200))
    for index in range(15):
        tracks[10 + 12 * index, 20 + 9 * index :][:6] = rng.uniform(1000, 5000, 6) if index % 3 else 6e4
    tracks[3, 5::16] = 6e4
    assert_array_equal(found(rng.normal(1000 + tracks, 8)), tracks > 0)


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("side", [1, 3])
def test_an_undeclared_no_data_value_is_a_defect(rng, side):
    frame = rng.normal(CAT[:96, :96, 0], 8).astype(np.float32)
    frame[50 : 50 + side, 50 : 50 + side] = np.finfo(np.float32).min
    damage = plejax.diagnose(frame)
    assert_array_equal(damage.defects, frame < -1e30)
    assert damage.noise.sigma(130).item() == pytest.approx(8, rel=0.2)


def test_a_photomultipliers_pulses_are_no_impulses(rng):
    light = 0.04 + 4 * (np.hypot(*np.mgrid[-64:64, -64:64]) < 20)
    assert found(rng.normal(rng.gamma(4 * rng.poisson(light) + 1e-9, 8), 1)).mean() < 1e-3


def test_a_dead_pixel_does_not_make_its_star_a_ray(rng):
    stars = sky(rng, 1.2)
    stars[10::20, 11::20] = 0
    assert not found(stars)[stars > 0].any()


def test_padding_does_not_hide_the_impulses_of_the_picture(rng):
    hit = rng.random((128, 128)) < 0.02
    picture = np.where(hit, rng.uniform(0, 255, hit.shape), rng.normal(CAT[:128, :128, 0], 3))
    defects = plejax.diagnose(np.pad(picture, 24, constant_values=-1000)).defects
    assert defects[24:-24, 24:-24][hit].mean() > 0.6
