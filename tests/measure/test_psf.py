"""The choice between no blur, a defocus, a Gaussian and a shake."""

import io
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_array_equal
from PIL import Image
from scipy import ndimage
from skimage import data, morphology

import plejax
from experiments.benchmarks.diagnosis import content
from plejax.measure.psf import choice
from plejax.measure.shake.choice import Finding
from plejax.pipeline import tasks
from plejax.spec.blurs import RoundBlur, as_round

SCENE = data.astronaut()[20:212, 130:322].astype(float)
GRAY = SCENE.mean(axis=2)
STREAK = np.eye(9) / 9

pytestmark = pytest.mark.filterwarnings("error:.*not deblurred")


def disc(radius):
    """A fine disc summed over pixels, which is not how plejax draws one."""
    fine = np.hypot(*np.indices((341, 341)) - 170) < 11 * radius
    return fine.reshape(31, 11, 31, 11).sum(axis=(1, 3)) / fine.sum()


def blurred(scene, kernel, sigma=1.5):
    return np.random.default_rng(0).normal(ndimage.convolve(scene, kernel, axes=(0, 1)), sigma)


def compressed(picture, quality):
    Image.fromarray(np.rint(picture).clip(0, 255).astype(np.uint8)).save(
        file := io.BytesIO(), "JPEG", quality=quality
    )
    return np.asarray(Image.open(file))


def found(picture):
    values = np.atleast_3d(picture)
    return choice.find_psf(values, np.isnan(values))


@pytest.fixture(autouse=True)
def shake(monkeypatch):
    """The results that the costly fit of a shake is to give. It fails if it is run without one."""
    results = []
    monkeypatch.setattr(choice, "measure_shake", lambda *_: results.pop())
    return results


@pytest.mark.parametrize("radius", [2.0, 6.5])
def test_a_defocus_is_measured_in_any_units_and_around_gaps(rng, radius):
    picture = blurred(GRAY, disc(radius)) * 1e-4 - 7
    picture[rng.random(picture.shape) < 0.005] = np.nan
    assert as_round(plejax.estimate_psf(picture)) == ("defocus", pytest.approx(radius, rel=0.03), False)


@pytest.mark.parametrize(("radius", "gamma"), [(2.0, 1.0), (4.0, 2.2)])
def test_a_defocus_is_found_in_a_colour_jpeg_and_under_a_tone_curve(radius, gamma):
    light = 255 * blurred((SCENE / 255) ** gamma, disc(radius), 0) ** (1 / gamma)
    assert as_round(found(compressed(light, 85)))[:2] == ("defocus", pytest.approx(radius, rel=0.12))


def test_a_gaussian_and_a_disc_of_whole_pixels_are_told_from_a_lens():
    assert as_round(found(blurred(GRAY, plejax.gaussian_kernel(2))))[:2] == (
        "gaussian",
        pytest.approx(2, rel=0.1),
    )
    pixels = morphology.disk(2) / 13
    assert_array_equal(found(blurred(GRAY, pixels)), pixels)


@pytest.mark.parametrize("sigma", [0, 30])
def test_a_sharp_picture_is_not_even_fitted(rng, monkeypatch, sigma):
    monkeypatch.setattr(choice, "fit_lens", None)
    assert found(rng.normal(data.camera()[100:292, 180:372], sigma)) is None


def test_noise_a_fine_weave_and_handwriting_are_not_even_fitted(rng, monkeypatch):
    monkeypatch.setattr(choice, "fit_lens", None)
    threads = np.sin(2.3 * np.arange(192))
    for picture in (np.zeros((192, 192)), 30 * np.outer(threads, threads), data.text()):
        assert found(rng.normal(picture, 0.5)) is None


@pytest.mark.parametrize("generate", [content.cells, content.stars, content.fringes, content.terrain])
def test_what_is_smooth_by_nature_is_no_blur(rng, generate):
    assert found(generate(rng).light) is None


def test_a_sharp_subject_keeps_its_soft_background():
    background = blurred(GRAY, disc(5))
    assert found(background) is not None
    background[70:110, 70:110] = GRAY[70:110, 70:110]
    assert found(background) is None


def test_a_blur_that_is_too_wide_is_left_with_a_warning():
    with pytest.warns(plejax.InputWarning, match="too widely"):
        assert found(blurred(data.camera()[60:380, 100:420].astype(float), disc(13))) is None


def test_a_shake_is_undone_only_without_doubt(shake):
    shaken = blurred(GRAY, STREAK)
    shake.append(Finding(STREAK))
    assert found(shaken) is STREAK
    shake += [Finding(STREAK, "it varies")] * 2
    with pytest.warns(plejax.InputWarning, match="not deblurred"):
        assert found(shaken) is None
    with pytest.warns(plejax.InputWarning, match="it varies"):
        assert plejax.estimate_psf(shaken) is STREAK


def test_a_panned_camera_keeps_its_streaks(shake):
    panned = blurred(GRAY, STREAK)
    panned[70:110, 70:110] = GRAY[70:110, 70:110]
    shake.append(Finding(STREAK))
    with pytest.warns(plejax.InputWarning, match="not deblurred"):
        assert found(panned) is None


def test_only_round_kernels_are_named():
    assert "Gaussian, with a width of 1.5" in str(plejax.Damage(psf=plejax.gaussian_kernel(1.5)))
    assert "out of focus, with a radius of 3.0" in str(plejax.Damage(psf=RoundBlur("defocus", 3).kernel()))
    for size in np.arange(1.65, 12, 0.2):
        for blur in (
            RoundBlur("defocus", size),
            RoundBlur("defocus", size, True),
            RoundBlur("gaussian", size),
        ):
            assert as_round(blur.kernel()).kind == blur.kind
    for kernel in (STREAK, np.ones((7, 7)) / 49, np.ones((6, 6)) / 36, plejax.gaussian_kernel((1, 2))):
        assert as_round(kernel) is None


def test_the_kind_is_named_by_only_and_skip_and_takes_the_noise_with_it():
    picture, kernel = blurred(GRAY[:96, :96], disc(3)), RoundBlur("defocus", 3).kernel()

    def planned(**keywords):
        return tasks.describe(plejax.restore, {"image": picture, **keywords})

    assert planned(skip="blur").damage.psf is None
    alone = planned(only="blur")
    assert alone.damage.psf is not None
    assert "noise" in alone.unknown
    given = plejax.Damage(psf=kernel)
    assert planned(damage=given, only="blur", sigma=4).damage.sigma == 4
    assert planned(damage=replace(given, sigma=1.0), skip="blur").damage.psf is None
