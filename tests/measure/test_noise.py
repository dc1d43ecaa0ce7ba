"""Noise of known kinds is found, and a picture's own texture is not taken for it."""

import io

import dask.array as da
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from scipy import ndimage
from skimage import data

from plejax import Noise, estimate_noise, gaussian_kernel

SCENE = ndimage.gaussian_filter(data.camera()[100:356, 150:406].astype(float), 0.7)


def white(shape=SCENE.shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


@given(st.floats(3, 50), st.sampled_from([1e-6, 1.0, 257.0]), st.floats(-1000, 1000))
def test_white_noise_is_found_in_any_units(sigma, unit, offset):
    found = estimate_noise(unit * (SCENE + sigma * white() + offset))
    assert str(found).startswith("white noise")
    assert_allclose(found.sigma(unit * (offset + np.array([30, 180]))), unit * sigma, rtol=0.08)


@pytest.mark.parametrize("gain", [0.5, 4, 30])
@pytest.mark.parametrize("kept", [1, 0.3])
def test_photon_noise_is_found_also_in_a_sparse_scan(rng, gain, kept):
    found = estimate_noise(gain * rng.poisson(SCENE / gain), rng.random(SCENE.shape) > kept)
    assert_allclose(found.sigma([30, 160]), Noise.from_gain(gain).sigma([30, 160]), rtol=0.2)


def test_each_channel_has_its_own_level_and_a_constant_has_none():
    clean = np.dstack([40 * SCENE, SCENE.T, 0 * SCENE + 255])
    found = estimate_noise(clean + [400, 5, 0] * white(clean.shape))
    assert_allclose(found.sigma(100), [400, 5, 0], rtol=0.08)


def test_smoothed_noise_is_found_at_its_full_level():
    grain = ndimage.gaussian_filter(white(), 0.8)
    found = estimate_noise(SCENE + 8 * grain / grain.std())
    assert str(found).startswith("correlated noise")
    assert 7 < found.sigma(100) < 13  # The estimate has a margin, which suits cameras.


@pytest.mark.parametrize("shape", [(256, 1), (1, 256)])
def test_scan_lines_are_found(shape):
    assert "scan lines" in str(estimate_noise(SCENE + 4 * white() + 4 * white(shape, 1)))


def test_the_colours_of_a_mosaic_are_not_taken_for_its_noise():
    gains = np.tile([[0.4, 1], [1, 0.7]], (128, 128))
    assert_allclose(estimate_noise(gains * SCENE + 6 * white(), pattern="RGGB").sigma(80), 6, rtol=0.15)


def test_a_mosaic_is_measured_for_a_zoom_without_its_kernel():
    raw, kernel = SCENE + 6 * white(), gaussian_kernel(1.5)
    plain, zoomed = (
        estimate_noise(raw, pattern="RGGB", **more) for more in ({}, {"psf": kernel, "zoom": True})
    )
    assert_allclose(zoomed.sigma(80), plain.sigma(80))


@pytest.mark.parametrize("factor", [2, 3])
@pytest.mark.filterwarnings("error")
def test_noise_is_found_after_an_enlargement(factor):
    grain = ndimage.zoom(10 * white((90, 90)), factor)
    found = estimate_noise(ndimage.zoom(SCENE[:90, :90], factor) + grain)
    assert_allclose(found.sigma(100), grain.std(), rtol=0.35)


@pytest.mark.parametrize("period", [7, 11])
@pytest.mark.filterwarnings("ignore::plejax.InputWarning")
def test_clean_fringes_are_not_noise(period):
    rows, columns = np.indices((160, 160))
    phase = 2 * np.pi * (0.8 * rows + 0.6 * columns) / period + np.sin(rows / 40)
    assert estimate_noise(120 + 70 * np.sin(phase)).sigma(120) < 0.5


def test_noise_as_smooth_as_the_blur_is_found_in_the_quiet_parts():
    kernel, grain = gaussian_kernel(1.3), ndimage.zoom(white((128, 128)), 2)
    blurred = ndimage.convolve(data.camera()[:256, 100:356].astype(float), kernel)
    assert_allclose(estimate_noise(blurred + 3 * grain / grain.std(), psf=kernel).sigma(200), 3, rtol=0.4)


def test_blurred_texture_is_not_noise_if_the_kernel_is_known():
    kernel = gaussian_kernel(1.5)
    blurred = ndimage.convolve(data.grass()[:256, :256].astype(float), kernel)
    for dead in (None, white(seed=1) > 2.5):
        assert_allclose(estimate_noise(blurred + 2 * white(), dead, psf=kernel).sigma(100), 2, rtol=0.1)


@pytest.mark.parametrize("name", ["brick", "camera", "chelsea", "coins", "gravel"])
def test_little_is_found_in_a_clean_photograph(name):
    picture = getattr(data, name)()
    assert estimate_noise(picture).sigma(np.median(picture)).max() < picture.std() / 8


@pytest.mark.parametrize("image", [np.zeros((1, 1)), np.full((64, 64, 3), 7), np.indices((99, 99)).sum(0)])
@pytest.mark.filterwarnings("error")
def test_nothing_is_found_where_there_is_nothing(image):
    found = estimate_noise(image)
    assert not found
    assert str(found) == "no noise"


def test_a_dask_array_gives_what_it_would_in_memory():
    noisy = SCENE + 9 * white()
    assert str(estimate_noise(da.from_array(noisy, chunks=100))) == str(estimate_noise(noisy))


def test_a_sensor_is_described_by_its_figures():
    found = Noise.from_gain([2, 0], read_noise=3, offset=100)
    assert_allclose(found.sigma([150, 60100]), np.sqrt([[109, 9], [120009, 9]]))


def test_a_spectrum_has_the_variance_as_its_mean():
    grain = ndimage.gaussian_filter(white((50, 70)), 1, mode="wrap")
    found = Noise.from_spectrum(np.abs(np.fft.fft2(grain - grain.mean())) ** 2 / grain.size)
    assert_allclose(found.sigma(), grain.std())
    assert str(found).startswith("correlated")


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Noise.from_gain(-1), "gain must be finite and not negative"),
        (lambda: Noise.from_gain(1, [[1]]), "read_noise must be a number or one for each channel"),
        (lambda: Noise.from_spectrum([1, 2]), "shape"),
        (lambda: Noise.from_spectrum([[np.nan]]), "finite"),
        (lambda: estimate_noise(SCENE, jpeg=io.BytesIO(b"text")), "not a JPEG"),
        (lambda: estimate_noise(SCENE, jpeg=compressed(SCENE[:99])), "not the image's shape"),
        (lambda: estimate_noise(white(), jpeg=compressed(SCENE)), "not the picture"),
    ],
)
def test_bad_arguments_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def compressed(picture, **options):
    file = io.BytesIO()
    Image.fromarray(picture.astype(np.uint8)).save(file, "JPEG", quality=30, **options)
    return Image.open(file)


@pytest.mark.parametrize("turns", range(4))
def test_tables_follow_a_turned_picture(turns):
    file = compressed(data.astronaut()[100:175, 200:261], subsampling="4:2:2")
    tables = estimate_noise(np.rot90(np.asarray(file), turns) / 255, jpeg=file).jpeg
    stored = np.reshape(file.quantization[1], (8, 8))
    assert_array_equal(tables.steps[1], stored.T if turns % 2 else stored)
    assert_array_equal(tables.subsampling[1], (2, 1) if turns % 2 else (1, 2))
    assert tables.origin == [(0, 0), (-61, 0), (-75, -61), (0, -75)][turns]
    assert tables.colours[0].sum() == pytest.approx(255)
