"""Every task under noise that is not white and even."""

import io

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from PIL import Image
from scipy import ndimage
from skimage import data

import plejax
from plejax import Noise
from plejax.functional.whitening import measure_colours
from plejax.pipeline import tiles

# One tile of 96 pixels, which is enough to measure noise on.
GRAY = data.camera()[90:178, 200:288].astype(float)
COLOUR = data.astronaut()[70:158, 180:268].astype(float)
FAST = {"preset": "fast"}


def error(estimate, clean):
    return np.sqrt(np.mean((np.asarray(estimate, float) - clean) ** 2))


def compressed(picture, quality):
    file = io.BytesIO()
    Image.fromarray(np.clip(np.rint(picture), 0, 255).astype(np.uint8)).save(file, "JPEG", quality=quality)
    return Image.open(file)


def test_estimated_white_noise_is_removed_as_well_as_given(rng):
    noisy = GRAY + rng.normal(0, 15, GRAY.shape)
    found = plejax.denoise(noisy, full_output=True, **FAST)
    assert isinstance(found.sigma, float)
    assert found.sigma == pytest.approx(15, rel=0.1)
    assert error(found.image, GRAY) < 1.03 * error(plejax.denoise(noisy, sigma=15, **FAST), GRAY)
    assert_array_equal(plejax.denoise(noisy, noise=plejax.estimate_noise(noisy), **FAST), found.image)


def test_strength_scales_the_noise_and_zero_returns_the_input(rng):
    noisy = GRAY + rng.normal(0, 15, GRAY.shape)
    assert_array_equal(plejax.denoise(noisy, strength=0), noisy)
    assert_array_equal(plejax.denoise(noisy, sigma=9, strength=0), noisy)
    assert_array_equal(*(plejax.denoise(noisy, sigma=s, strength=12 / s, **FAST) for s in (6, 12)))
    assert error(plejax.denoise(noisy, strength=0.5, **FAST), noisy) < 0.8 * error(GRAY, noisy)


def test_a_given_spectrum_beats_any_sigma(rng):
    grain = ndimage.gaussian_filter(rng.normal(0, 50, (2, *GRAY.shape)), (0, 0.3, 1.5))
    model = Noise.from_spectrum(np.abs(np.fft.fft2(grain[1])) ** 2 / GRAY.size)
    noisy = GRAY + grain[0]
    white = min(error(plejax.denoise(noisy, sigma=s * grain.std(), **FAST), GRAY) for s in (1, 1.3, 1.6))
    assert error(plejax.denoise(noisy, noise=model, **FAST), GRAY) < 0.95 * white


@pytest.mark.parametrize("dtype", [float, np.uint16])
@pytest.mark.parametrize("mean", [0.2, 2, 50])
def test_counts_keep_their_mean(rng, dtype, mean):
    clean = GRAY * mean / GRAY.mean()
    counts = rng.poisson(clean).astype(dtype)
    restored = plejax.denoise(counts, **FAST)
    assert restored.mean() == pytest.approx(counts.mean(), rel=0.01)
    assert error(ndimage.uniform_filter(restored - clean, 2), 0) < error(counts, clean) / 2.5


def test_a_sparse_scan_is_also_denoised_if_asked(rng):
    counts, missing = rng.poisson(GRAY / 8).astype(float), rng.random(GRAY.shape) < 0.5
    kept, cleaned = (plejax.inpaint(counts, missing, noise=noise, **FAST) for noise in (None, "auto"))
    assert_array_equal(kept[~missing], counts[~missing])
    assert error(cleaned, GRAY / 8) < 0.65 * error(kept, GRAY / 8)
    assert cleaned[~missing].mean() == pytest.approx(counts[~missing].mean(), rel=0.01)


def test_a_raw_frame_is_also_denoised_if_asked(rng):
    colours = np.tile([[0, 1], [1, 2]], (44, 44))[..., None]
    raw = 2.0 * rng.poisson(np.take_along_axis(COLOUR, colours, 2)[..., 0] / 2)
    kept, cleaned = (plejax.demosaic(raw, "RGGB", noise=noise, **FAST) for noise in (None, "auto"))
    assert error(cleaned, COLOUR) < 0.65 * error(kept, COLOUR)


def test_channels_with_their_own_noise_do_as_well_as_alone(rng):
    clean = np.dstack([40 * GRAY, GRAY.T, 4.0 * data.coins()[:88, :88]])
    sigmas = [400, 10, 40]
    noisy = clean + rng.normal(0, sigmas, clean.shape)
    for sigma in (None, sigmas):
        together = plejax.denoise(noisy, sigma=sigma, **FAST)
        for channel in range(3):
            alone, truth = plejax.denoise(noisy[..., channel], **FAST), clean[..., channel]
            assert error(together[..., channel], truth) < 1.12 * error(alone, truth)


@pytest.mark.parametrize("sigma", [None, 15])
def test_copied_and_constant_channels_change_nothing(rng, sigma):
    noisy = GRAY + rng.normal(0, 15, GRAY.shape)
    stored = np.dstack([noisy, noisy, noisy, np.full_like(noisy, 255)])
    alone, result = (plejax.denoise(image, sigma=sigma, **FAST) for image in (noisy, stored))
    assert_array_equal(result, np.dstack([alone, alone, alone, stored[..., 3]]))


def test_a_channel_without_noise_is_kept(rng):
    noisy = np.dstack([GRAY + rng.normal(0, 15, GRAY.shape), GRAY.T])
    result = plejax.denoise(noisy, sigma=[15, 0], **FAST)
    assert_array_equal(result[..., 1], GRAY.T)
    assert error(result[..., 0], GRAY) < 8


def test_a_jpeg_loses_its_blocks_whichever_way_it_is_turned():
    file = compressed(COLOUR, 15)
    decoded = np.asarray(file)
    upright = error(plejax.denoise(file, **FAST), COLOUR)
    assert upright < 0.92 * error(decoded, COLOUR)
    turned = np.rot90(decoded)
    result = plejax.denoise(turned, noise=plejax.estimate_noise(turned, jpeg=file), **FAST)
    assert error(result, np.rot90(COLOUR)) == pytest.approx(upright, rel=0.02)


def test_deblurring_a_jpeg_does_not_sharpen_its_blocks(rng):
    kernel = plejax.gaussian_kernel(1.2)
    file = compressed(ndimage.convolve(GRAY[:80, :80], kernel) + rng.normal(0, 1, (80, 80)), 60)
    assert error(plejax.deblur(file, kernel, **FAST), GRAY[:80, :80]) < 0.85 * error(file, GRAY[:80, :80])


def test_deblurring_counts_beats_one_sigma(rng):
    kernel, clean = np.eye(7) / 7, (GRAY[:80, :80] / 100) ** 3 * 30
    counts = rng.poisson(ndimage.convolve(clean, kernel)).astype(float)
    model = plejax.deblur(counts, kernel, noise=Noise.from_gain(1), **FAST)
    white = plejax.deblur(counts, kernel, sigma=counts.mean() ** 0.5, **FAST)
    assert error(model, clean) < error(white, clean)
    assert model.mean() == pytest.approx(counts.mean(), rel=0.01)


def test_a_dask_array_is_restored_as_in_memory(rng):
    counts = rng.poisson(GRAY / 4).astype(float)
    lazy = plejax.denoise(da.from_array(counts, chunks=30), strength=0.8, **FAST)
    assert_allclose(lazy.compute(), plejax.denoise(counts, strength=0.8, **FAST), atol=0.3)


def test_a_mixture_learned_under_a_model_starts_the_next_frame(rng):
    first, second = rng.poisson(GRAY, (2, *GRAY.shape)) * 100.0
    mixture = plejax.denoise(first, full_output=True, **FAST).mixture
    started, fresh = (plejax.denoise(second, mixture=m, **FAST) for m in (mixture, None))
    assert not np.array_equal(started, fresh)
    assert error(started, 100 * GRAY) < 1.03 * error(fresh, 100 * GRAY)


@pytest.mark.parametrize(
    ("keywords", "kind", "message"),
    [
        ({"sigma": 1, "noise": "auto"}, ValueError, "one or the other"),
        ({"noise": 5}, TypeError, "a standard deviation is sigma="),
        ({"noise": "white"}, ValueError, "must be"),
        ({"sigma": Noise.from_gain(1)}, TypeError, "pass a Noise as noise="),
        ({"sigma": [1, 2]}, ValueError, "2 channel"),
        ({"strength": -1}, ValueError, "strength must not be negative"),
        ({"noise": Noise.from_gain(1), "preset": "paper"}, ValueError, "only white noise"),
    ],
)
def test_bad_arguments_are_named(keywords, kind, message):
    with pytest.raises(kind, match=message):
        plejax.denoise(GRAY, **keywords)


@pytest.mark.parametrize(("sigma", "kind"), [(2, "white"), (12, "correlated")])
def test_a_blurred_zoom_leaves_faint_grain_to_the_picture(rng, sigma, kind):
    grain = ndimage.gaussian_filter(rng.normal(size=(128, 128, 3)), (0.8, 0.8, 0))
    image = np.linspace(20, 230, 128)[:, None, None] + sigma * grain / grain.std()
    assert "correlated" in str(plejax.estimate_noise(image))
    assert kind in str(plejax.estimate_noise(image, zoom=True))


@pytest.mark.parametrize(
    ("task", "array"),
    [(plejax.denoise, np.asarray), (plejax.denoise, da.asarray), (plejax.functional.denoise, np.asarray)],
)
def test_the_noise_of_a_jpeg_is_refused_for_a_volume(task, array):
    noise, volume = plejax.estimate_noise(compressed(GRAY, 20)), array(np.stack([GRAY] * 4))
    with pytest.raises(ValueError, match="not a volume"):
        np.asarray(task(volume, noise=noise, channel_axis=None))


def test_a_blurred_zoom_takes_faint_noise_that_the_channels_share_for_texture(rng):
    image = np.linspace(20, 230, 128)[:, None, None] + rng.normal(0, 2, (128, 128, 1)) * [1, 0.9, 0.8]
    image += rng.normal(0, 0.5, image.shape)
    assert plejax.estimate_noise(image).coherence.min() > 0.5
    assert_array_equal(plejax.estimate_noise(image, zoom=True).coherence[0, 0], np.eye(3))


@pytest.mark.parametrize("sigma", [0.07, 0.1, 0.15])
def test_faint_noise_on_a_drawing_does_not_exceed_the_solvers_precision(sigma):
    drawing = np.full((64, 64, 3), 255.0)
    drawing[20:22], drawing[:, 30:41, 1:] = 0, 10
    assert_allclose(plejax.denoise(drawing, sigma=sigma, **FAST), drawing, atol=0.5)


@pytest.mark.slow
def test_best_leads_balanced_under_white_noise_that_differs_by_channel(rng):
    clean = data.astronaut()[20:196, 140:316].astype(float)
    noisy = rng.normal(clean, [12, 15, 18])
    balanced, best = (np.std(plejax.denoise(noisy, preset=name) - clean) for name in ("balanced", "best"))
    assert best < balanced


@pytest.mark.parametrize(("width", "expected"), [(1.5, "coarse"), (0, "fine")])
def test_colours_are_halved_only_if_they_have_no_fine_detail(rng, colour, monkeypatch, width, expected):
    def from_camera(image):
        luma = image.mean(axis=-1, keepdims=True)
        return luma + ndimage.gaussian_filter(image - luma, (width, width, 0))

    clean = from_camera(colour + np.array([20, -20, 0]) * (np.indices((44, 44, 1))[1] % 4 < 2))
    noisy = clean + from_camera(ndimage.gaussian_filter(rng.normal(0, 20, clean.shape), (0.6, 0.6, 0)))
    found = []
    monkeypatch.setattr(
        tiles, "measure_colours", lambda *given: found.append(measure_colours(*given)) or found[0]
    )
    frequencies = np.hypot(*np.meshgrid(*[np.fft.fftfreq(32)] * 2))
    noise = plejax.Noise.from_spectrum(400 * np.exp(-((2 * np.pi * 0.6 * frequencies) ** 2)))
    result = plejax.denoise(noisy, noise=noise, full_output=True, **FAST)
    assert found == [expected]
    assert np.std(result.image - clean) < 0.8 * np.std(noisy - clean)
    assert result.mixture.means.shape[1] == 6 * 6 * 3
