"""Finding a camera's shake."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import ndimage, optimize, signal
from skimage import data

import plejax
from experiments.benchmarks.diagnosis import content
from experiments.harness import masks
from plejax.measure.shake import choice
from plejax.measure.shake.marks import _without_round_blur
from plejax.measure.shake.scales import Gray
from plejax.solvers.shake.kernel import laplacian_of_edges, newton_step

HOOK = np.zeros((11, 11))
HOOK[7, 1:8] = HOOK[1:8, 7] = 1 / 13


def shaken(kernel, rng):
    scene = data.astronaut()[20:240:2, 120:340:2].astype(float)
    return ndimage.convolve(scene, kernel[..., None]) + rng.normal(0, 1, scene.shape)


def likeness(first, second):
    soft = [ndimage.gaussian_filter(np.pad(kernel, 3), 0.7) for kernel in (first, second)]
    return signal.correlate(*soft).max() / np.prod([np.linalg.norm(kernel) for kernel in soft])


@pytest.mark.slow
def test_it_finds_the_kernel_the_right_way_round_in_any_units(rng):
    image = shaken(HOOK, rng) * 1e-3 + 5
    image[rng.random(image.shape) < 0.002] = np.nan
    kernel = plejax.estimate_psf(np.moveaxis(image, -1, 0), channel_axis=0)
    assert likeness(kernel, HOOK) > 0.9 > 0.8 > likeness(kernel, HOOK[::-1, ::-1])
    assert kernel.min() >= 0
    assert_allclose(kernel.sum(), 1)
    assert_allclose(ndimage.center_of_mass(kernel), len(kernel) // 2, atol=0.5)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::plejax.InputWarning")
def test_size_bounds_the_kernel(rng):
    assert plejax.estimate_psf(shaken(np.eye(7) / 7, rng), 6).shape == (5, 5)


@pytest.mark.slow
@pytest.mark.filterwarnings("error::plejax.InputWarning")
def test_a_sharp_picture_has_none(rng):
    assert_array_equal(plejax.estimate_psf(shaken(np.ones((1, 1)), rng)), [[1]])
    assert_array_equal(plejax.estimate_psf(np.full((64, 64), 7)), [[1]])


@pytest.mark.slow
def test_two_shakes_in_one_picture_give_a_warning(rng):
    halves = np.hstack([shaken(HOOK, rng), shaken(np.eye(9) / 9, rng)])
    with pytest.warns(plejax.InputWarning, match="no single kernel"):
        plejax.estimate_psf(halves)


def stars(rng):
    points = np.zeros((110, 110))
    points[tuple(rng.integers(110, size=(2, 30)))] = rng.uniform(400, 1400, 30)
    return ndimage.gaussian_filter(points, 1) + 20


def print_(rng):
    return content.page(13, 225, 40, 0, rng)[:110, :110]


@pytest.mark.slow
@pytest.mark.filterwarnings("error::plejax.InputWarning")
@pytest.mark.parametrize("scene", [stars, print_])
def test_marks_on_a_plain_ground_give_their_shake_and_not_their_own_shape(rng, scene):
    sharp = scene(rng)
    assert likeness(plejax.estimate_psf(rng.normal(ndimage.convolve(sharp, HOOK), 1)), HOOK) > 0.9
    assert_array_equal(plejax.estimate_psf(rng.normal(sharp, 1)), [[1]])


@pytest.mark.slow
def test_a_rolled_camera_gives_a_warning(rng):
    scene = data.astronaut()[:255, 100:355].mean(axis=2)
    turns = [ndimage.rotate(scene, angle, reshape=False, mode="reflect") for angle in np.linspace(-4, 4, 21)]
    with pytest.warns(plejax.InputWarning, match="no single kernel"):
        plejax.estimate_psf(rng.normal(np.mean(turns, axis=0), 1))


@pytest.mark.parametrize("width", [1.0, 2.0])
def test_the_round_part_of_a_kernel_is_taken_out(width):
    assert likeness(_without_round_blur(ndimage.gaussian_filter(np.pad(HOOK, 8), width)), HOOK) > 0.93


@pytest.mark.parametrize(
    ("shape", "keywords", "cause"),
    [
        ((63, 200), {}, "at least 64x64"),
        ((70, 70, 70), {"channel_axis": None}, "volume"),
        ((70, 70), {"size": 2}, "at least 3"),
    ],
)
def test_what_cannot_be_estimated_is_refused(shape, keywords, cause):
    with pytest.raises(ValueError, match=cause):
        plejax.estimate_psf(np.ones(shape), **keywords)


def test_the_first_part_has_edges_that_run_both_ways():
    values = np.zeros((400, 900), np.float32)
    values[:, :300] = 255 * (np.arange(300) // 30 % 2)
    values[200:, 700:] = 60 * np.add.outer(*[np.arange(200) // 30] * 2) % 120
    first = next(Gray(values, np.ones(values.shape, bool), 0.0).parts(200))
    assert first.values.shape == (200, 200)
    assert np.mean(first.values == 60) > 0.4


def test_the_laplacian_of_edges_leaves_out_weak_gradients(rng):
    image = rng.normal(size=(9, 9))
    steps = np.stack([np.roll(image, -1, axis) - image for axis in (0, 1)])
    steps *= np.hypot(*steps) > 1.5
    expected = sum(np.roll(step, 1, axis) - step for axis, step in enumerate(steps))
    assert_allclose(laplacian_of_edges(jnp.asarray(image), jnp.asarray(1.5)), expected, atol=1e-5)


def test_a_newton_step_is_non_negative_least_squares(rng):
    side, inside = 10, np.s_[:5, :5]
    curvature = np.abs(np.fft.rfft2(rng.normal(size=(3, 3)), (side, side), (0, 1))) ** 2 + 2
    kernel, pull, support = rng.random((5, 5)), 3 * rng.normal(size=(5, 5)), rng.random((5, 5)) < 0.8
    impulses = np.eye(side**2).reshape(side, side, side, side)[inside].reshape(25, side, side)
    hessian = np.fft.irfft2(np.fft.rfft2(impulses) * curvature)[:, :5, :5].reshape(25, 25)
    root = np.linalg.cholesky(hessian).T
    expected = np.zeros(25)
    target = root @ (kernel.ravel() + np.linalg.solve(hessian, pull.ravel()))
    expected[support.ravel()] = optimize.nnls(root[:, support.ravel()], target)[0]
    found = newton_step(*map(jnp.asarray, (kernel, pull, curvature, support)))
    assert_allclose(found.ravel(), expected / expected.sum(), atol=1e-4)


def test_stars_are_fitted_as_marks_even_if_their_edges_give_a_kernel(rng, monkeypatch):
    sky = np.zeros((96, 96))
    sky[tuple(rng.integers(96, size=(2, 15)))] = 900
    wrong, right = choice.Finding(np.ones((3, 3)) / 9), choice.Finding(np.eye(5) / 5)
    monkeypatch.setattr(choice, "_as_photograph", lambda *_: wrong)
    monkeypatch.setattr(choice, "_as_marks", lambda *_: right)
    for picture, expected in ((ndimage.gaussian_filter(sky, 1.5), right), (rng.random(sky.shape), wrong)):
        kernel, _ = choice.measure_shake(picture[..., None], np.zeros((96, 96, 1), bool), None)
        assert kernel == pytest.approx(expected.kernel)


@pytest.mark.slow
@pytest.mark.filterwarnings("error::plejax.InputWarning")
def test_the_rim_of_a_crop_is_not_taken_for_a_roll(rng):
    kernel = masks.shake(15, np.random.default_rng(0))
    kernel /= kernel.sum()
    picture = rng.normal(ndimage.convolve(data.astronaut().mean(axis=2), kernel), 1.5)
    assert likeness(plejax.estimate_psf(picture), kernel) > 0.9
