"""Each task against an outside method, and the promises that they share."""

import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracle import psnr
from PIL.Image import Resampling
from scipy import ndimage
from skimage import data

import plejax
from experiments.harness import masks, peers, protocol
from experiments.harness.protocol import Case
from plejax.functional import steps


def gain(clean, case, peer, **keywords):
    return case.score(clean, case.restore(**keywords)) - case.score(clean, peer(case))


@pytest.mark.parametrize(("preset", "margin"), [("fast", 0.5), ("balanced", 1), ("best", 1), ("paper", 0)])
def test_inpainting_beats_biharmonic_and_keeps_known_pixels(gray, preset, margin):
    case = protocol.randomly_masked(gray, 0.5, 0)
    restored = case.restore(preset)
    assert psnr(gray, restored) > psnr(gray, peers.biharmonic(case)) + margin
    assert_array_equal(restored[~case.missing], gray[~case.missing])


def test_colour_is_restored_jointly(colour):
    case = protocol.randomly_masked(colour, 0.5, 0)
    assert gain(colour, case, lambda case: peers.per_channel(plejax.inpaint, case.observed, case.missing)) > 3


@pytest.mark.parametrize(("kept", "noise"), [(0.05, 0), (0.3, 10), (0.95, 10)])
def test_sparse_and_noisy_scans(gray, kept, noise):
    assert gain(gray, protocol.randomly_masked(gray, kept, 1, noise), peers.biharmonic) > (
        0.5 if noise else -0.2
    )


@pytest.mark.parametrize("maker", masks.PERIODIC.values(), ids=masks.PERIODIC)
def test_periodic_masks_go_to_the_exact_solver(gray, maker, monkeypatch):
    monkeypatch.delattr(steps, "_split")
    assert gain(gray, protocol.masked(gray, maker(gray.shape, None)), peers.biharmonic, preset="fast") > 0


@pytest.mark.parametrize(("preset", "factor"), [("balanced", 2), ("paper", 2), ("fast", 3), ("fast", 4)])
def test_zoom_sits_on_its_input_and_beats_a_spline(gray, preset, factor):
    case = protocol.subsampled(gray[:-1, :-3], factor)
    zoomed = case.restore(preset)
    assert zoomed.shape == (factor * len(case.observed), factor * case.observed.shape[1])
    assert_array_equal(zoomed[::factor, ::factor], case.observed)
    assert case.score(gray[:-1, :-3], zoomed) > case.score(gray[:-1, :-3], peers.spline(case))


@pytest.mark.parametrize("noise", [5.0, 20.0])
def test_a_blurred_zoom_leaves_a_smooth_area_smooth(gray, noise):
    clean = np.where(np.arange(44) < 26, 120.0, gray)
    errors = protocol.subsampled(clean, 2, 1.0, noise, 0).restore() - clean
    assert errors[4:-4, 4:20].std() < 0.42 * noise


@pytest.mark.parametrize(
    ("factor", "resizer"), [(2, Resampling.BOX), (3, Resampling.BICUBIC), (4, Resampling.LANCZOS)]
)
def test_a_resized_picture_comes_back_unshifted(factor, resizer):
    clean = data.camera()[100:172, 190:262].astype(float)
    case = Case(
        "zoom",
        peers.resize(clean, 72 // factor, 72 // factor, resizer),
        keywords={"factor": factor, "align": "center"},
    )
    restored = case.restore()
    # The outermost input pixel is extrapolated, and weighs too much in a picture this small.
    assert protocol.psnr(clean, restored, factor) > protocol.psnr(clean, peers.lanczos(case), factor)
    for shift in (0.5, -0.5):
        assert psnr(clean, restored) > psnr(clean, ndimage.shift(restored, shift, mode="nearest"))


@pytest.mark.parametrize("preset", ["balanced", "paper"])
def test_zoom_undoes_blur(gray, preset):
    assert (
        gain(gray[:40, :40], protocol.subsampled(gray[:40, :40], 2, 1.0), peers.spline, preset=preset) > 1.5
    )


@pytest.mark.parametrize(
    "kernel", [np.ones((4, 6)), np.array([[5.0, 3, 0, 0, 0, 1, 0]]), np.tril(np.ones((5, 5)))]
)
def test_deblurring_with_real_borders(kernel):
    whole, inside = data.camera()[110:190, 210:290].astype(float), np.s_[20:60, 20:60]
    observed = protocol.blurred(whole, kernel / kernel.sum(), 2.0, 0).observed[inside]
    assert gain(whole[inside], Case("deblur", observed, psf=kernel), peers.tuned_wiener(whole[inside])) > 2


def test_a_kernel_that_only_shifts_is_undone_in_scipys_direction(gray):
    kernel = np.zeros((4, 4))
    kernel[0, 3] = 7
    restored = plejax.deblur(ndimage.convolve(gray[:40, :40], kernel / 7), kernel, sigma=0)
    assert psnr(gray[4:36, 4:36], restored[4:36, 4:36]) > 45


def test_the_paper_preset_deblurs_and_points_large_kernels_to_the_default(gray):
    case = protocol.blurred(gray[:40, :40], plejax.gaussian_kernel(1, 5), 5.0, 0)
    assert gain(gray[:40, :40], case, lambda case: case.observed, preset="paper") > 1
    with pytest.raises(ValueError, match="'balanced'"):
        plejax.deblur(gray, np.ones((7, 7)), preset="paper")


@pytest.mark.parametrize("preset", ["fast", "balanced", "best"])
def test_denoising_beats_non_local_means(gray, preset):
    assert gain(gray, protocol.noisy(gray, 25.0, 0), peers.nl_means, preset=preset) > 0.5


def test_an_estimated_sigma_costs_little(gray):
    case = protocol.noisy(gray, 20.0, 0)
    result = plejax.denoise(case.observed, full_output=True)
    assert result.sigma == pytest.approx(20, rel=0.15)
    assert psnr(gray, result.image) > psnr(gray, case.restore()) - 0.3


@pytest.mark.parametrize("pattern", ["RGGB", "BGGR", "GRBG", "GBRG"])
def test_demosaicking_beats_malvar(colour, pattern):
    rows, columns = np.indices(colour.shape[:2])
    sampled = (
        rows,
        columns,
        np.array(["RGB".index(letter) for letter in pattern])[2 * (rows % 2) + columns % 2],
    )
    case = Case("demosaic", colour[sampled], 2, keywords={"pattern": pattern})
    assert gain(colour, case, peers.malvar) > 2
    assert_array_equal(case.restore()[sampled], case.observed)


def test_the_learned_mixture_and_labels(gray):
    image = np.tile(np.sin(np.arange(44.0))[:, None], (1, 44))
    result = protocol.randomly_masked(image, 0.6, 0).restore("fast", directions=4, full_output=True)
    assert result.mixture.covariances.shape == (4 + 3 + 3, 36, 36)
    assert result.mixture.weights.sum() == pytest.approx(1)
    assert result.labels.shape == image.shape
    commonest = np.bincount(result.labels.ravel()).argmax()
    assert commonest in (0, 4), "the two horizontal fields"
    assert np.diag(result.mixture.covariances[commonest]).mean() == pytest.approx(0.5, rel=0.2)


def test_new_numbers_and_sizes_compile_nothing(gray, compilations):
    plejax.deblur(gray[:40, :40], np.ones((3, 3)), sigma=2)
    plejax.inpaint(gray, np.eye(44))
    compilations.clear()
    plejax.deblur(gray[:30, :37], np.ones((5, 2)), sigma=np.float32(7), preset=plejax.Preset(epsilon=1))
    plejax.inpaint(gray[:21].astype(np.uint8), np.eye(21, 44, 3))
    assert not compilations


def test_a_numerical_failure_is_an_error(gray):
    broken = plejax.core.stationary_mixture(6, directions=8)
    with pytest.raises(FloatingPointError):
        plejax.inpaint(
            gray, np.eye(44), preset="fast", mixture=broken._replace(covariances=-broken.covariances)
        )


def test_progress_is_reported_only_when_asked(gray, capfd):
    calls = []
    plejax.inpaint(gray, np.eye(44), preset="fast", progress=lambda *counts: calls.append(counts))
    assert calls == [(0, 1), (1, 1)]
    assert capfd.readouterr() == ("", "")
    plejax.inpaint(gray, np.eye(44), preset="fast", progress=True)
    assert "0%|" in capfd.readouterr().err


def test_importing_changes_no_jax_setting():
    program = (
        "import jax; before = dict(jax.config.values); from plejax import *;"
        " import plejax.cli, plejax.functional;"
        " assert jax.config.values == before"
    )
    assert subprocess.run([sys.executable, "-c", program]).returncode == 0


@pytest.mark.parametrize("width", [0.0, 1.5])
@pytest.mark.slow
def test_blur_is_estimated(width, rng):
    sharp = data.camera()[60:260, 150:350].astype(float)
    found = plejax.estimate_blur(
        (ndimage.gaussian_filter(sharp, width) + 5 * rng.normal(size=sharp.shape)) / 255
    )
    assert_allclose(found, (width, 5 / 255), rtol=0.15)
