"""The diagnosis finds what is there, and takes no content for damage."""

import io

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage, stats
from skimage import data

import plejax
from experiments.benchmarks.diagnosis.content import screenshot
from plejax import diagnose
from plejax.measure.highlights import spreads
from plejax.measure.impulses import impulse_share
from plejax.measure.noise.check import limited_by_quiet_cells
from plejax.spec.levelmap import LevelMap

SCENE = ndimage.gaussian_filter(data.camera()[60:252, 160:352].astype(float), 0.7) * 0.8 + 25
COLOUR = data.astronaut()[30:222, 130:322]


def white(sigma, shape=SCENE.shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape) * sigma


def to_bytes(values):
    return np.clip(np.rint(values), 0, 255).astype(np.uint8)


def page(size=11, paper=225, ink=40, shape=(192, 192)):
    rng, sheet = np.random.default_rng(0), Image.new("L", shape[::-1], paper)
    for top in range(0, shape[0], size + 3):
        words = ("".join(rng.choice(list("abcdeghimnoprstuw"), rng.integers(2, 8))) for _ in range(14))
        ImageDraw.Draw(sheet).text((2, top), " ".join(words), ink, ImageFont.load_default(size))
    return np.asarray(sheet)


def compressed(picture, quality):
    Image.fromarray(to_bytes(picture)).save(file := io.BytesIO(), "JPEG", quality=quality)
    return Image.open(file)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("size", [9, 11, 20])
@pytest.mark.parametrize(("paper", "ink"), [(255, 0), (0, 255), (225, 40)])
def test_print_has_no_damage(size, paper, ink):
    assert str(diagnose(page(size, paper, ink))) == "no damage"


@pytest.mark.parametrize("sigma", [4, 10, 20])
def test_the_noise_on_print_is_bounded_by_its_paper(sigma):
    found = diagnose(page() + white(sigma)).noise
    assert str(found).startswith("white noise")
    assert 0.8 * sigma < found.sigma(225) < 1.4 * sigma
    assert found.sigma(160) < 2 * sigma


@pytest.mark.parametrize("side", [2, 4])
def test_the_quiet_cells_bound_is_that_of_a_chi_square(rng, side):
    """Noise alone is not limited. With detail in half of the cells, the rest still bound it."""
    freedom = side**2 - 1
    cells = 4 * rng.chisquare(freedom, (40_000, 1)) / freedom
    busy = np.r_[cells, 1e4 + cells]
    found = limited_by_quiet_cells(np.array([99.0, 99.0]), [cells, busy], side, True)

    def mean_below(share):
        return stats.chi2.cdf(stats.chi2.ppf(share, freedom), freedom + 2) / share

    assert_allclose(found, [4, 4 * mean_below(0.2) / mean_below(0.1)], rtol=0.06)


def test_texture_that_fills_the_picture_is_left_with_a_warning():
    gravel = data.gravel()[:256, :256]
    with pytest.warns(plejax.InputWarning, match="grain from texture"):
        assert diagnose(gravel).noise.sigma(128) < 3


@pytest.mark.parametrize("gain", [1, 2.5, 1 / 255])
def test_sparse_counts_are_found_in_any_units(rng, gain):
    found = diagnose(7 + gain * rng.poisson(np.linspace(0.02, 0.2, 128) * np.ones((128, 1))))
    assert_allclose(found.noise.sigma(7 + 4 * gain), 2 * gain, rtol=1e-3)
    assert found.overlay is None


@pytest.mark.parametrize("axis", [0, 1])
def test_a_level_that_changes_with_place_is_mapped(axis):
    sigmas = np.where(np.indices(SCENE.shape)[axis] < 96, 5, 20)
    found = diagnose(SCENE + white(sigmas)).noise
    levels = found.sigma(SCENE)[..., 0] * found.level_map.at([range(192)] * 2)
    assert np.median(np.abs(np.log(levels / sigmas))) < 0.1


def test_photon_noise_needs_no_map(rng):
    assert diagnose(rng.poisson(SCENE) + white(0.5)).noise.level_map is None


@given(st.lists(st.tuples(st.integers(1, 4), st.integers(4, 9)), min_size=2, max_size=3))
def test_a_level_map_is_interpolated_between_the_centres_of_its_cells(axes):
    cells, shape = zip(*axes, strict=True)
    gains = np.random.default_rng(0).random(cells)
    expected = ndimage.zoom(gains, np.divide(shape, cells), order=1, mode="nearest", grid_mode=True)
    level_map = LevelMap(gains, shape)
    assert_allclose(level_map.at([*map(range, shape)]), expected)
    assert_allclose(level_map.sliced(1, 2).gains, expected[:, 2])


@pytest.mark.parametrize(("fixed", "share"), [(0, 0), (12, 0.9)])
def test_a_pattern_that_stays_over_frames_is_found(fixed, share):
    film = np.stack([SCENE[40 + t : 104 + t, 60:124] for t in range(16)])
    noisy = film + white(fixed, (64, 64)) + white(4, film.shape, 1)
    assert diagnose(noisy, channel_axis=None).noise.fixed_share == pytest.approx(share, abs=0.1)


@pytest.mark.parametrize("paint", [0, 255, -3024])
@pytest.mark.parametrize("shape", ["bars", "collar", "caption"])
def test_overlays_are_found_and_not_measured(paint, shape):
    rows, columns = np.indices(SCENE.shape)
    overlay = {
        "bars": abs(rows - 95.5) > 70,
        "collar": np.hypot(rows - 96, columns - 96) > 60,
        "caption": np.pad(page(14, 0, 255, (18, 150)) > 110, ((20, 154), (20, 22))),
    }[shape]
    found = diagnose(np.where(overlay, paint, np.rint(SCENE + white(3))).astype(np.int16))
    assert_array_equal(found.overlay, overlay)
    assert_allclose(found.noise.sigma(120), 3, rtol=0.2)


def test_a_compressed_border_is_followed_where_its_contrast_is_low():
    kernel = plejax.gaussian_kernel(1.3)
    picture = np.pad(np.tile(np.linspace(60, 180, 200), (200, 1)), 12, constant_values=245)
    Image.fromarray(picture.astype(np.uint8)).save(file := io.BytesIO(), "JPEG", quality=75)
    overlay = plejax.diagnose(Image.open(file), psf=kernel).overlay
    assert overlay[11:13, 12:212].all()
    assert not overlay[20:204, 20:204].any()


def test_wide_bright_objects_are_not_highlights(rng):
    ground, disc = rng.normal(20, 0.2, (96, 96, 1)), np.hypot(*np.mgrid[-48:48, -48:48])[..., None]
    known = np.zeros(ground.shape, bool)
    assert spreads(ground + 150 * (disc < 3), known).any()
    assert not spreads(ground + 150 * (disc < 20), known).any()


def test_a_burnt_out_sky_is_no_overlay():
    assert diagnose(to_bytes(ndimage.gaussian_filter(1.5 * SCENE, 1.5) + white(1))).overlay is None


@settings(max_examples=10)
@given(st.sampled_from([15, 40, 75]), st.integers(0, 7), st.integers(0, 7), st.booleans())
def test_a_jpegs_tables_and_grid_are_found_in_its_cropped_pixels(quality, top, left, colour):
    file = compressed(COLOUR if colour else SCENE, quality)
    found = diagnose(np.asarray(file)[top:, left:]).noise.jpeg
    assert found.origin == (top, left)
    assert_allclose(found.steps[0], np.reshape(file.quantization[0], (8, 8)), rtol=0.1, atol=1)


def test_a_jpeg_that_was_saved_again_keeps_its_coarser_tables():
    first = compressed(COLOUR, 20)
    found = diagnose(compressed(np.asarray(first), 92)).noise.jpeg
    assert found.steps[0, 0, 1] == pytest.approx(first.quantization[0][1], abs=2)


@pytest.mark.parametrize("picture", [COLOUR, data.grass()[:192, :192], page(), to_bytes(SCENE + white(9))])
@pytest.mark.filterwarnings("ignore::plejax.InputWarning")
def test_no_tables_are_found_without_compression(picture):
    assert diagnose(picture).noise.jpeg is None


def test_hot_pixels_do_not_hide_correlated_noise(rng):
    noisy = SCENE + ndimage.gaussian_filter(white(25), 0.8)
    spotted = np.where(rng.random(SCENE.shape) < 0.003, 255, noisy)
    assert_allclose(*(diagnose(image).noise.sigma(120) for image in (noisy, spotted)), rtol=0.15)


def test_salt_and_pepper_is_named(rng):
    chance = rng.random(SCENE.shape)
    damaged = to_bytes(np.select([chance < 0.02, chance > 0.98], [0, 255], SCENE + white(3)))
    with pytest.warns(plejax.InputWarning, match="salt-and-pepper"):
        plejax.estimate_noise(damaged)
    assert diagnose(damaged).defects.mean() == pytest.approx(0.04, rel=0.1)


def test_the_extremes_of_a_few_whole_blocks_are_not_salt_and_pepper(rng):
    values, missing = rng.normal(size=(32, 8, 1)), np.zeros((32, 8, 1), bool)
    values[2, 2], values[5, 5] = -20, 20
    assert impulse_share(values[:8], missing[:8]) == 0
    values[10::4, 3] = 20
    assert impulse_share(values, missing) > 0.01


@pytest.mark.parametrize("side", [48, 96, 200])
def test_pure_noise_has_no_defects(side):
    assert all(diagnose(white(10, (side, side), seed)).defects is None for seed in range(4))


@pytest.mark.filterwarnings("error")
def test_strong_clipped_noise_is_not_salt_and_pepper():
    assert diagnose(to_bytes(SCENE + white(60))).noise


@pytest.mark.parametrize("width", [0.1, 0.4, 0.6])
@pytest.mark.parametrize("scene", [data.camera()[60:252, 150:342], data.gravel()[:192, :192]])
def test_a_mild_kernel_does_not_make_noise_of_the_picture(scene, width):
    kernel = plejax.gaussian_kernel(width)
    noise = diagnose(ndimage.convolve(scene.astype(float), kernel) + white(1), psf=kernel).noise
    assert noise.sigma([100, 200]).max() < 2.5


@pytest.mark.filterwarnings("ignore::plejax.InputWarning")
@pytest.mark.parametrize(("module", "sigma"), [(2, 0), (4, 5), (6, 2), (8, 5)])
def test_a_barcode_is_neither_an_overlay_nor_a_jpeg(rng, module, sigma):
    code = 255 * rng.integers(2, size=(192 // module,) * 2).repeat(module, 0).repeat(module, 1)
    damage = diagnose(to_bytes(code + white(sigma)))
    assert damage.overlay is None
    assert damage.noise.jpeg is None
    assert damage.noise.sigma(128) <= 1.5 * sigma


@pytest.mark.filterwarnings("ignore::plejax.InputWarning")
def test_the_dots_of_a_halftone_are_not_noise():
    dots = np.asarray(Image.fromarray(to_bytes(SCENE)).convert("1").convert("L"))
    assert not diagnose(dots).noise
    assert diagnose(to_bytes(dots + white(3))).noise.sigma(128) < dots.std() / 6


@pytest.mark.parametrize(("dtype", "white_value"), [(np.float32, 1), (np.uint16, 65535)])
def test_tables_are_found_in_other_units_and_under_a_mask(dtype, white_value):
    pixels = (np.asarray(compressed(SCENE, 50)) * (white_value / 255)).astype(dtype)
    tables = diagnose(pixels, np.eye(192, dtype=bool)).noise.jpeg
    assert tables.steps[0, 0, 0] == 16
    assert_allclose(tables.colours, [[255 / white_value]])


@pytest.mark.parametrize(("frequency", "kernel"), [(2.3, None), (1.2, plejax.gaussian_kernel(1.3))])
def test_the_peaks_of_a_weave_are_not_noise(frequency, kernel):
    threads = np.sin(frequency * np.arange(192))
    cloth = 120 + 30 * np.outer(threads, threads)
    cloth = cloth if kernel is None else ndimage.convolve(cloth, kernel)
    assert diagnose(cloth + white(0.5), psf=kernel).noise.sigma(120) < 1


@pytest.mark.parametrize("axis", [0, 1])
def test_the_letters_of_a_striped_screenshot_are_not_noise(rng, axis):
    window = screenshot(rng).light
    striped = np.rint(window + np.expand_dims(rng.normal(0, 8, (len(window), 1)), axis)).clip(0, 255)
    assert plejax.estimate_noise(striped).sigma(128).max() < 10
