"""Many bands, restored together."""

import functools
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracle import psnr
from scipy import ndimage
from skimage import data

import plejax
from plejax.measure import spectra

_SPECTRA = 0.35 + ndimage.gaussian_filter1d(np.random.default_rng(0).normal(size=(4, 32)), 2, axis=1) / 2
CUBE = data.astronaut()[80:124, 180:224] @ _SPECTRA[:3]
FAST = {"preset": "fast", "channel_axis": -1}


def test_bands_with_their_own_noise_help_each_other_and_a_rare_spectrum_survives(rng):
    clean, sigmas = CUBE.copy(), np.linspace(8, 24, 32)
    mark = 45 * np.cos(np.arange(32.0) * 2)
    clean[[10, 30], [12, 33]] += mark
    noisy = clean + sigmas * rng.normal(size=clean.shape)
    assert_allclose(plejax.estimate_noise(noisy, channel_axis=-1).sigma(150), sigmas, rtol=0.3)
    result = plejax.denoise(noisy, **FAST)
    assert psnr(clean, result) > psnr(clean, noisy) + 11
    assert ((result - CUBE)[[10, 30], [12, 33]] @ mark / (mark @ mark) > 0.75).all()


def test_dead_lines_are_filled_from_the_other_bands(rng):
    measured = CUBE + rng.normal(0, 0.3, CUBE.shape)
    lost = np.broadcast_to(rng.random((44, 32)) < 0.15, CUBE.shape)
    result = plejax.inpaint(measured, lost, **FAST)
    assert_array_equal(result[~lost], measured[~lost])
    assert np.std((result - CUBE)[lost]) < 0.4


def test_a_gap_gets_its_conditional_mean(rng):
    root, mean = rng.normal(size=(6, 6)), rng.normal(size=6)
    covariance, rows, gaps = root @ root.T, rng.normal(size=(20, 6)), rng.random((20, 6)) < 0.4
    spectra._expected(filled := rows.copy(), gaps, mean, np.linalg.inv(covariance), False)
    for row, lost, found in zip(rows, gaps, filled, strict=True):
        gain = covariance[np.ix_(lost, ~lost)] @ np.linalg.inv(covariance[np.ix_(~lost, ~lost)])
        assert_allclose(found[lost], mean[lost] + gain @ (row - mean)[~lost], atol=1e-8)


def test_the_rank_is_read_from_the_data(rng):
    for rank in (1, 5):
        rows = rng.normal(size=(3000, rank)) @ rng.normal(size=(rank, 40)) + rng.normal(size=(3000, 40))
        assert spectra.principal_spectra(rows.T @ rows, len(rows))[0].shape == (40, rank)


def test_unrelated_bands_are_not_taken_for_a_cube():
    stains = np.dstack([data.camera()[row : row + 44, 230:274] for row in range(90, 330, 40)])
    assert spectra.complete(stains, stains < 0) is None


@pytest.mark.slow
def test_a_zoom_keeps_its_samples_and_its_mixture_is_over_three_bands():
    result = plejax.zoom(CUBE[::2, ::2], full_output=True, **FAST)
    assert_array_equal(result.image[::2, ::2], CUBE[::2, ::2])
    in_threes = plejax.zoom(CUBE[::2, ::2], mixture=result.mixture, **FAST)
    assert psnr(CUBE, result.image) > psnr(CUBE, in_threes) - 0.3


@pytest.mark.parametrize("task", ["denoise", "inpaint", pytest.param("zoom", marks=pytest.mark.slow)])
def test_slabs_and_turns_do_not_show_in_the_result(rng, monkeypatch, task):
    noisy = CUBE + rng.normal(0, 5, CUBE.shape)
    noisy[10, 12] += 45 * np.cos(np.arange(32.0) * 2)
    image = noisy[::2, ::2] if task == "zoom" else np.where(rng.random(CUBE.shape) < 0.05, np.nan, noisy)
    restore = functools.partial(
        getattr(plejax, task), image, **FAST, **{"sigma": 5} if task == "denoise" else {}
    )
    whole = restore()
    monkeypatch.setattr(spectra, "_SLAB_VALUES", 1)
    monkeypatch.setattr("plejax.pipeline.bands._VALUES_AT_ONCE", 1)
    assert_allclose(restore(), whole, atol=0.05)


@pytest.mark.slow
def test_a_cube_needs_at_most_twice_its_size_beside_itself(rng):
    cube = np.tile(np.abs(CUBE), (9, 9, 6)) + rng.uniform(0, 30, (396, 396, 192))
    cube = cube.astype(np.uint16)
    plejax.denoise(cube[:240, :240], sigma=9, **FAST)  # Compiling for this tile has needs of its own.
    tracemalloc.start()
    plejax.denoise(cube, sigma=9, **FAST)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2 * cube.nbytes
