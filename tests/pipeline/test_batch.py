"""Several calls that share one compilation and the devices."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_array_equal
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


def test_a_generator_may_reuse_its_buffers_and_never_end(gray):
    def frames():
        image, missing = np.empty(gray.shape), np.zeros(gray.shape, bool)
        for number in itertools.count():
            image[...], missing[...] = gray + number, np.eye(44, k=number) * (number % 2)
            yield {"image": image, "missing": missing, "preset": "fast"}

    for number, result in enumerate(itertools.islice(plejax.batch(plejax.inpaint, frames()), 6)):
        missing = np.eye(44, k=number) * (number % 2)
        assert_array_equal(result, plejax.inpaint(gray + number, missing, preset="fast"))


def test_a_stream_with_nothing_to_solve_is_not_read_to_its_end():
    calls = ({"image": np.full((4, 4), number), "sigma": 1} for number in range(1000))
    assert next(plejax.batch(plejax.denoise, calls)).max() == 0
    assert len(list(calls)) > 990


@pytest.mark.slow
def test_a_generators_directions_share_one_compilation(gray, compilations):
    def sweep(*counts):
        calls = ({"image": gray, "sigma": 9, "directions": k, "preset": "fast"} for k in counts)
        return list(plejax.batch(plejax.denoise, calls))

    sweep(2)
    compilations.clear()
    assert len(sweep(4, 18, 8)) == 3
    assert not compilations
