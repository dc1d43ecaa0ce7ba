"""Several calls that share one compilation and the devices."""

import numpy as np
import pytest
from oracle import psnr

import plejax


@pytest.mark.parametrize("preset", ["fast", pytest.param("paper", marks=pytest.mark.slow)])
def test_a_padded_mixture_gives_what_a_single_call_does(gray, rng, compilations, preset):
    noisy = gray + rng.normal(0, 20, gray.shape)
    calls = [
        {
            "image": noisy,
            "sigma": sigma,
            "directions": k,
            "preset": plejax.Preset(preset, epsilon=sigma),
            "full_output": True,
        }
        for k, sigma in ((8, 25), (2, 20), (5, 15))
    ]
    list(plejax.batch(plejax.denoise, calls[:1]))
    compilations.clear()
    results = list(plejax.batch(plejax.denoise, calls))
    assert not compilations
    single = plejax.denoise(**calls[1])
    assert psnr(gray, results[1].image) == pytest.approx(psnr(gray, single.image), abs=0.01)
    assert results[1].mixture.weights == pytest.approx(single.mixture.weights, abs=0.01)


def test_results_keep_their_order_when_some_need_no_solving(gray):
    images = [gray, np.where(np.eye(44), np.nan, gray[::-1]), gray.T, gray[::-1]]
    results = plejax.batch(plejax.inpaint, [{"image": image, "preset": "fast"} for image in images])
    for image, result in zip(images, results, strict=True):
        assert np.nanmax(np.abs(result - image)) == 0
        assert np.isfinite(result).all()


def test_only_tasks_are_taken():
    with pytest.raises(TypeError, match="task must be"):
        plejax.batch(print, [])
