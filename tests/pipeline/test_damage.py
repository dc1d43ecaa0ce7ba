"""A result says what was undone, and by which steps."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import plejax

FULL = {"preset": "fast", "full_output": True}


def test_a_mask_is_reported_in_the_callers_layout(colour):
    missing = np.eye(44, dtype=bool)
    result = plejax.inpaint(np.moveaxis(colour, -1, 0), missing, channel_axis=0, **FULL)
    assert_array_equal(result.damage.missing, [missing] * 3)
    assert str(result.damage) == "2.27 % of the values missing"
    assert result.steps == ("fill by splitting",)


def test_estimated_terms_are_reported_after_strength(gray, rng):
    noisy = gray + rng.normal(0, 20, gray.shape)
    result = plejax.denoise(noisy, strength=0.5, **FULL)
    assert_allclose(result.damage.noise.sigma(100), plejax.estimate_noise(noisy).sigma(100) / 2)
    assert (result.damage.missing, result.damage.psf, result.steps[0]) == (None, None, "estimate the noise")
    assert_array_equal(plejax.denoise(noisy, noise=result.damage.noise, preset="fast"), result.image)


def test_a_pattern_that_was_found_and_a_layer_that_acted_are_named(gray):
    interlaced = np.dstack([gray] * 3)
    interlaced[1::2] = np.nan
    result = plejax.inpaint(interlaced, **FULL)
    assert result.damage.pattern[..., 0].tolist() == [[True], [False]]
    assert result.steps[:2] == ("leave out copied and constant channels", "interpolate by MAP-EM")


@pytest.mark.slow
def test_a_blurred_zoom_states_all_its_terms(gray):
    damage = plejax.zoom(gray[::2, ::2], blur=1, sigma=2, **FULL).damage
    assert (damage.factor, damage.sigma, damage.noise) == ((2, 2), 2, None)
    assert_allclose(damage.psf, plejax.gaussian_kernel(1), atol=1e-6)


def test_with_nothing_to_undo_nothing_runs(gray):
    result = plejax.inpaint(gray, **FULL)
    assert (str(result.damage), result.steps) == ("no damage", ())


def test_only_estimates_that_ran_are_named(gray, rng):
    noisy = gray + rng.normal(0, 20, gray.shape)
    assert plejax.denoise(noisy, strength=0, **FULL).steps == ()
    assert plejax.denoise(plejax.io.Document.of(noisy), **FULL).steps == plejax.denoise(noisy, **FULL).steps
