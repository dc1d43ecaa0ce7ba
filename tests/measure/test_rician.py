"""Rician noise is found in magnitude images and in no others, and its bias is removed."""

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage, stats
from skimage import data

import plejax
from plejax.functional.magnitudes import to_means, to_signals
from plejax.measure.noise.rician import find_rician
from plejax.spec import rice
from plejax.spec.noise import for_image, scaled, select

CAMERA = data.camera()[40:424:3, 80:464:3].astype(float)
HEAD = np.where(np.hypot(*np.indices(CAMERA.shape) - 63.5) < 50, 40 + 0.6 * CAMERA, 0)
# Air, faint tissue and bright tissue, at the size that shares the smallest tile's compilations.
BANDS = np.repeat([0.0, 20, 90], [18, 13, 13]) * np.ones((44, 1))


def magnitudes(signal, sigma, width=0):
    noise = np.random.default_rng(0).standard_normal((2, *signal.shape))
    real, imaginary = (noise := ndimage.gaussian_filter(noise, width, axes=(1, 2))) * sigma / noise.std()
    return np.hypot(signal + real, imaginary)


def find(values):
    values = np.atleast_3d(values)
    return find_rician(values, np.isnan(values))


def levels(image):
    """The mean in the middle of each of the `BANDS`."""
    return [image[:, middle - 3 : middle + 3].mean() for middle in (8, 24, 38)]


def test_the_moments_are_scipys():
    signals, noise = np.array([0, 0.3, 5, 9, 14, 23, 60, 140]), plejax.Noise.rician(7)
    means, deviations = stats.rice.mean(signals / 7, scale=7), stats.rice.std(signals / 7, scale=7)
    assert_allclose(7 * rice.mean(signals / 7), means, rtol=1e-12)
    assert_allclose(noise.sigma(means)[:, 0], deviations, rtol=0.01)
    assert_allclose(to_means(signals[:, None], noise)[:, 0], means, rtol=1e-4)
    assert_allclose(to_signals(means[:, None], noise, fade=False)[:, 0], signals, atol=0.01)
    assert_allclose(list(map(rice.sigma_of, means, deviations**2)), 7, rtol=0.005)
    assert_array_equal(to_signals(np.array([[-3], [0], [8.9], [1e9]]), noise)[:, 0], [0, 0, 0, 1e9])


def test_each_channel_keeps_its_floor_when_the_noise_is_taken_apart():
    noise, means = plejax.Noise.rician([4, 0, 8]), np.full((1, 3), stats.rice.mean(1, scale=8))
    assert_allclose(to_signals(means, noise)[0, 1:], [means[0, 1], 8], atol=0.01)
    assert_allclose(to_signals(means, for_image(select(noise, [2]), (5, 5, 3))), 8, atol=0.01)
    assert_allclose(to_signals(means, scaled(noise, 0.5))[0, 2], to_signals(means, noise)[0, 0])
    assert_array_equal(to_signals(means, scaled(noise, 2)), to_signals(means, noise))


MAGNITUDES = {
    "faint": (magnitudes(HEAD, 3), 3),
    "strong": (magnitudes(HEAD, 30), 30),
    "integers": (magnitudes(HEAD, 5).round(), 5),
    "tiny units": (1e-9 * magnitudes(HEAD, 10), 1e-8),
    "interpolated": (magnitudes(HEAD, 15, 0.6), 15),
    "padded": (np.pad(magnitudes(HEAD, 10), ((1, 0), (20, 20))), 10),
    "with gaps": (np.where(CAMERA % 5, magnitudes(HEAD, 10), np.nan), 10),
    "air alone": (magnitudes(0 * HEAD, 10), 10),
    "no air": (magnitudes(25 + 0.6 * CAMERA, 25), 25),
}


@pytest.mark.parametrize("kind", MAGNITUDES)
def test_magnitudes_are_recognised(kind):
    values, sigma = MAGNITUDES[kind]
    assert find(values).curves[0].intensities[0] == pytest.approx(stats.rayleigh.mean(scale=sigma), rel=0.05)


OTHERS = {
    "clean": lambda rng: HEAD,
    "normal": lambda rng: rng.normal(HEAD, 10),
    "clipped": lambda rng: rng.normal(HEAD + 12, 7).clip(0),
    "folded": lambda rng: abs(rng.normal(HEAD, 10)),
    "counts": lambda rng: rng.poisson(3.6 + HEAD / 30),
    "camera offset": lambda rng: rng.normal(2 * rng.poisson(2 + HEAD / 10) + 4, 2).round().clip(0),
    "dark photograph": lambda rng: (20 * rng.normal(rng.poisson(2 + HEAD / 10), 1).clip(0) ** 0.45).round(),
    "speckle": lambda rng: rng.rayleigh(20 + HEAD),
    "magnitudes above an offset": lambda rng: magnitudes(HEAD, 10) + 10,
    "one channel of two": lambda rng: np.dstack([magnitudes(HEAD, 10), rng.normal(HEAD + 50, 10)]),
}


@pytest.mark.parametrize("kind", OTHERS)
def test_other_noise_is_not(kind, rng):
    assert find(OTHERS[kind](rng)) is None


def test_the_floor_goes_with_nothing_given():
    noisy = magnitudes(BANDS, 12).round().astype(np.uint16)
    result = plejax.denoise(noisy, preset="fast", full_output=True, uncertainty=True)
    assert str(result.damage).startswith("Rician noise of sigma ")
    assert result.image.dtype == np.uint16
    assert np.all(np.subtract(levels(noisy), [0, 20, 90]) > [14, 3, 0])
    assert_allclose(levels(result.image), [0, 20, 90], atol=1.5)
    assert result.uncertainty.min() > 0
    assert np.mean(abs(result.image - BANDS) < 2 * result.uncertainty) > 0.85
    assert_array_equal(plejax.restore(noisy, result.damage, preset="fast"), result.image)
    assert_allclose(
        levels(plejax.denoise(da.from_array(noisy), preset="fast").compute()), [0, 20, 90], atol=1.5
    )
    # Without a stated range, a block has another offset on the solvers' scale, and so other rounding errors.
    lazy, eager = (
        plejax.denoise(image, preset="fast", data_range=140) for image in (da.from_array(noisy), noisy)
    )
    assert_array_equal(lazy.compute(), eager)
    assert_allclose(levels(eager), [0, 20, 90], atol=1.5)


def test_stated_noise_is_removed_as_far_as_its_strength_says():
    noisy, noise = magnitudes(BANDS, 12), plejax.Noise.rician(12)
    floors = [levels(plejax.denoise(noisy, noise=noise, strength=s, preset="fast"))[0] for s in (0, 0.6, 1)]
    assert floors[0] == levels(noisy)[0] > floors[1] + 1 > floors[2] + 5
    assert floors[2] < 1.5
    pure = plejax.functional.denoise(noisy, noise=noise, preset="fast")
    assert_allclose(levels(np.asarray(pure)), [0, 20, 90], atol=1.5)
    with pytest.raises(ValueError, match="only white noise"):
        plejax.denoise(noisy, noise=noise, preset="paper")
