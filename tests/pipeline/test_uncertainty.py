"""Error bars."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage
from skimage import data

import plejax
from plejax.functional.observation import whole
from plejax.functional.presets.errors import HOLES, WEIGHTS
from plejax.measure.errors.features import Posterior
from plejax.pipeline import uncertainty
from plejax.pipeline.run import settled
from plejax.pipeline.tasks import describe

WANTED = {"preset": "fast", "full_output": True, "uncertainty": True}


@pytest.fixture
def unseen():
    """No part of the calibration."""
    return data.immunohistochemistry()[200:280, 100:180, 1].astype(float)


def damaged(kind, clean, rng):
    noise, kernel = rng.standard_normal(clean.shape), plejax.gaussian_kernel(1.2)
    return {
        "mask": (plejax.inpaint, np.where(noise < 0, np.nan, clean), {}),
        "zoom": (plejax.zoom, clean[::2, ::2], {}),
        "noise": (plejax.denoise, clean + 15 * noise, {"sigma": 15}),
        "blur": (plejax.deblur, ndimage.convolve(clean, kernel) + 3 * noise, {"psf": kernel, "sigma": 3}),
    }[kind]


@pytest.mark.parametrize("kind", ["mask", "zoom", "noise", "blur"])
def test_intervals_hold_and_follow_the_errors(kind, unseen, rng):
    held, ratios = [], []
    for clean in (
        unseen,
        *(sample()[200:280, 100:180].astype(float) for sample in (data.gravel, data.grass)),
    ):
        task, image, keywords = damaged(kind, clean, rng)
        result = task(image, **keywords, **WANTED)
        guessed = result.uncertainty > 0
        assert_array_equal(guessed, result.image != clean)
        errors, bars = np.abs(result.image - clean)[guessed], result.uncertainty[guessed]
        held.append(np.mean(errors < 1.645 * bars))
        ratios.append(
            errors[bars > np.quantile(bars, 0.8)].mean() / errors[bars < np.quantile(bars, 0.2)].mean()
        )
    assert 0.85 < np.mean(held) < 0.95, held
    assert np.mean(ratios) > 1.3, ratios
    assert_array_equal(result.image, task(image, **keywords, preset="fast"))


def test_every_weight_is_of_a_feature_that_is_computed(colour, rng):
    """A weight under a wrong name would be ignored in silence."""
    missing, kernel = rng.random(colour.shape) < 0.4, plejax.gaussian_kernel(1.2)
    calls = [
        (plejax.inpaint, {"image": colour, "missing": missing}),
        (plejax.inpaint, {"image": colour, "missing": missing, "sigma": 5}),
        (plejax.demosaic, {"raw": colour[..., 0], "pattern": "RGGB"}),
        (plejax.deblur, {"image": colour, "psf": kernel, "sigma": 2}),
        (plejax.deblur, {"image": colour, "psf": np.eye(7), "sigma": 2}),
        (plejax.zoom, {"image": colour[::2, ::2], "blur": 1.0, "sigma": 2}),
    ]
    computed = {}
    for task, arguments in calls:
        evidence = uncertainty.gather(settled(describe(task, arguments)), colour)
        for kind, features, _ in evidence.features(whole(colour.shape)):
            computed[kind] = {HOLES, *dict(features)}
    for kind, weights in WEIGHTS.items():
        assert set(weights) <= computed[kind], kind


def test_the_inside_of_a_hole_is_least_sure(unseen):
    holed = unseen.copy()
    holed[20:60, 20:60] = holed[5::7, 8] = np.nan
    bars = plejax.inpaint(holed, **WANTED).uncertainty
    assert bars[35:45, 35:45].min() > max(3 * bars[5::7, 8].mean(), unseen.std() / 3)


def test_they_follow_the_units_and_the_layout(colour, rng):
    missing = rng.random(colour.shape) < 0.4
    usual = plejax.inpaint(colour, missing, **WANTED).uncertainty
    moved = plejax.inpaint(colour.T * 1e-9 + 1e-6, missing.T, channel_axis=0, **WANTED).uncertainty
    assert moved.shape == colour.T.shape
    assert_allclose(1e9 * moved.mean(), usual.mean(), rtol=0.05)


def test_what_stays_missing_has_none(gray):
    gray[3, 4] = np.nan
    bars = plejax.zoom(gray[:22, :22], keep_missing=True, **WANTED).uncertainty
    assert np.argwhere(np.isnan(bars)).tolist() == [[6, 8], [6, 9], [7, 8], [7, 9]]


@pytest.mark.parametrize("shape", [(1, 1), (1, 5), (9, 9, 3)])
def test_untouched_integers_get_zeros_as_floats(shape, rng):
    bars = plejax.inpaint(rng.integers(255, size=shape, dtype=np.uint8), **WANTED).uncertainty
    assert bars.dtype == np.float32
    assert_array_equal(bars, np.zeros(shape))


def test_blocks_leave_no_seams(gray, rng, monkeypatch):
    noisy = np.where(rng.random(gray.shape) < 0.1, np.nan, gray + rng.normal(0, 5, gray.shape))
    whole = plejax.denoise(noisy, sigma=5, **WANTED).uncertainty
    monkeypatch.setitem(uncertainty._BLOCK, 2, 10)
    assert_allclose(plejax.denoise(noisy, sigma=5, **WANTED).uncertainty, whole, rtol=1e-4)


def test_they_cost_nothing_unasked_and_need_the_full_output(gray, monkeypatch):
    monkeypatch.delattr(uncertainty, "deviations")
    assert plejax.inpaint(gray, full_output=True).uncertainty is None
    with pytest.raises(ValueError, match="full_output=True"):
        plejax.inpaint(gray, uncertainty=True)


def test_the_table_is_a_dense_gaussian_posterior():
    side = 12
    shift = np.roll(np.eye(side), 1, axis=0)
    blur, slope = (np.eye(side) + shift) / 2, (shift - shift.T) / 2
    values, vectors = np.linalg.eigh(2.02 * np.eye(side) - shift - shift.T)
    table = Posterior.of(np.abs(np.fft.fft(blur[0])) ** 2)
    for row, contrast in ((0, 1e-4), (15, 10.0)):
        prior = contrast * vectors * values**-1.2 @ vectors.T
        left = np.linalg.inv(np.linalg.inv(prior) + blur.T @ blur)
        expected = np.trace(slope @ (prior - left) @ slope.T) / side, np.trace(left) / side
        assert_allclose(np.exp([table.gradients[row], table.errors[row]]), expected, rtol=1e-6)


@pytest.mark.parametrize("sigma", [None, 1e-10])
def test_a_constant_picture_gets_bars_on_its_own_scale(sigma):
    flat = np.where(np.eye(9), np.nan, 1e-9)
    assert plejax.inpaint(flat, sigma=sigma, **WANTED).uncertainty.max() < (sigma or 1e-14) * 2


@pytest.mark.parametrize("sigma", [0, 8])
def test_channels_may_have_gaps_of_their_own(sigma, rng):
    clean = data.immunohistochemistry()[200:264, 100:164].astype(float)
    gaps = rng.random(clean.shape) < 0.5
    noisy = clean + sigma * rng.standard_normal(clean.shape)
    result = plejax.inpaint(np.where(gaps, np.nan, noisy), sigma=sigma or None, **WANTED)
    assert 0.8 < np.mean((np.abs(result.image - clean) < 1.645 * result.uncertainty)[gaps]) < 0.99
