"""The pure tasks under JAX's transformations, and beside the front door."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from oracle import psnr
from scipy import ndimage
from skimage import data

import plejax
from plejax import core, functional

GRAY = data.camera()[130:170, 230:270].astype(float)
COLOUR = data.astronaut()[80:120, 180:220].astype(float)
MISSING = np.random.default_rng(0).random((40, 40)) < 0.4
KERNEL = plejax.gaussian_kernel(1.0, 5)
slow = pytest.mark.slow


def noisy(image, sigma):
    return image + np.random.default_rng(1).normal(0, sigma, image.shape)


def case(task, clean):
    """The arguments of a task, and its sigma."""
    blurred = ndimage.convolve(clean, KERNEL.reshape(5, 5, *[1] * (clean.ndim - 2)))
    return {
        "inpaint": ((noisy(clean, 3), MISSING), 3.0),
        "zoom": ((noisy(clean, 2)[::2, ::2],), 2.0),
        "deblur": ((noisy(blurred, 3), KERNEL), 3.0),
        "denoise": ((noisy(clean, 20),), 20.0),
    }[task]


TASKS = ("inpaint", "zoom", "deblur", "denoise")


@pytest.mark.parametrize(
    ("task", "preset", "clean"),
    [
        pytest.param(
            task,
            preset,
            clean,
            marks=[] if (task, preset) == ("denoise", "fast") else slow,
            id=f"{task}-{preset}",
        )
        for task in TASKS
        for preset, clean in (("fast", GRAY), ("paper", GRAY))
    ]
    + [pytest.param("zoom", "balanced", COLOUR, marks=slow, id="colour")],
)
def test_a_compiled_task_agrees_with_the_front_door(task, preset, clean):
    arguments, sigma = case(task, clean)
    expected = getattr(plejax, task)(*arguments, sigma=sigma, preset=preset, data_range=255)
    with jax.numpy_dtype_promotion("strict"):
        result = jax.jit(functools.partial(getattr(functional, task), preset=preset))(*arguments, sigma=sigma)
    assert (result.shape, result.dtype) == (clean.shape, jnp.float32)
    assert psnr(clean, result) == pytest.approx(psnr(clean, expected), abs=0.1)


@pytest.mark.parametrize(
    "preset", [p if p == "fast" else pytest.param(p, marks=slow) for p in plejax.PRESETS]
)
@pytest.mark.parametrize("task", TASKS)
def test_every_task_traces_under_vmap_and_strict_promotion_in_float64(task, preset):
    (image, *rest), sigma = case(task, COLOUR)

    def restore(image, sigma, *rest):
        return getattr(functional, task)(image, *rest, sigma=sigma, preset=preset, data_range=sigma * 99)

    with jax.enable_x64(), jax.numpy_dtype_promotion("strict"):
        stacks = (np.stack([array] * 2) for array in (image, sigma, *rest))
        result = jax.eval_shape(jax.vmap(restore), *stacks)
    assert (result.shape, result.dtype) == ((2, *COLOUR.shape), jnp.float64)


@slow
def test_vmap_agrees_with_single_calls():
    denoise = functools.partial(functional.denoise, preset="fast")
    images, sigmas = np.stack([noisy(COLOUR, 10), noisy(COLOUR[::-1], 30)]), np.array([10.0, 30.0])
    singles = [denoise(image, sigma=sigma) for image, sigma in zip(images, sigmas, strict=True)]
    assert psnr(np.stack(singles), jax.vmap(denoise)(images, sigma=sigmas)) > 55


@slow
@pytest.mark.parametrize(("task", "preset"), [("denoise", "fast"), ("deblur", "fast"), ("inpaint", "paper")])
def test_gradients_match_finite_differences(task, preset, rng):
    (image, *rest), sigma = case(task, GRAY[:, :] if preset == "fast" else GRAY)
    preset = plejax.Preset(preset, patch_size=4, iterations=2)

    def loss(image, sigma, *kernel):
        result = getattr(functional, task)(image, *(kernel or rest), sigma=sigma, preset=preset, directions=2)
        return ((result - GRAY) ** 2).mean()

    point = [image, np.float64(sigma), *rest[: task == "deblur"]]
    with jax.enable_x64(), jax.numpy_dtype_promotion("strict"):
        evaluate = jax.jit(jax.value_and_grad(loss, range(len(point))))
        for index, gradient in enumerate(evaluate(*point)[1]):
            step = 1e-8 * rng.normal(size=gradient.shape) * np.abs(point[index]).mean()
            above, below = (
                float(evaluate(*point[:index], point[index] + side * step, *point[index + 1 :])[0])
                for side in (1, -1)
            )
            assert above != below
            assert (np.asarray(gradient) * step).sum() == pytest.approx((above - below) / 2, rel=1e-3)


def test_units_layout_and_no_noise():
    image = noisy(GRAY, 20)
    denoise = functools.partial(functional.denoise, preset="fast")
    expected = denoise(image, sigma=20.0)
    assert_allclose(255 * denoise(image / 255, sigma=20 / 255, data_range=1), expected, atol=0.5)
    assert_array_equal(denoise(image[None], sigma=10.0, strength=2.0, channel_axis=0)[0], expected)
    assert_array_equal(denoise(image, sigma=0.0), image.astype(np.float32))
    solution = denoise(image, sigma=20.0, full_output=True)
    assert solution.ok
    assert solution.labels.shape == GRAY.shape


@slow
def test_a_periodic_mask_is_named_and_known_pixels_are_kept():
    image = np.where(np.arange(40)[:, None] % 2, np.nan, GRAY)
    result = functional.inpaint(image, period=(2, 1), preset="fast")
    assert_array_equal(result[::2], GRAY[::2])
    assert psnr(GRAY, result) == pytest.approx(psnr(GRAY, plejax.inpaint(image, preset="fast")), abs=0.1)


@slow
def test_a_model_of_noise_and_a_mixture_work_under_jit(rng):
    counts, noise = 4.0 * rng.poisson(COLOUR[:, :33] / 4), plejax.Noise.from_gain(4)
    expected = plejax.denoise(counts, noise=noise, preset="fast", full_output=True)
    with jax.numpy_dtype_promotion("strict"):
        denoise = jax.jit(functools.partial(functional.denoise, noise=noise, preset="fast"))
        result = denoise(counts, mixture=expected.mixture)
    assert psnr(COLOUR[:, :33], result) > psnr(COLOUR[:, :33], expected.image) - 0.2


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Binning(core.Operator):
    def __call__(self, image):
        return (image[:, ::2] + image[:, 1::2]) / 2


@slow
def test_a_preset_runs_on_an_operator_of_ones_own():
    clean = COLOUR[..., 1]
    observed = Binning()(clean[..., None])
    start = observed.repeat(2, axis=1)
    result = functional.solve(observed, Binning(), start, sigma=1.0, preset="fast")
    assert psnr(clean, result[..., 0]) > psnr(clean, start[..., 0]) + 1.5


@pytest.mark.parametrize(
    ("call", "kind", "message"),
    [
        (lambda: functional.denoise(GRAY), TypeError, "does not measure noise"),
        (lambda: functional.denoise(GRAY, noise="auto"), TypeError, "plejax.Noise"),
        (lambda: functional.denoise(COLOUR, sigma=[1, 2]), ValueError, "each of 3"),
        (lambda: functional.inpaint(GRAY, MISSING[:9]), ValueError, "mask's shape"),
        (lambda: functional.deblur(GRAY, np.ones((9, 9)), sigma=1, preset="paper"), ValueError, "fits 5x5"),
        (lambda: functional.solve(GRAY, core.Subsample()), ValueError, "the operator gives"),
    ],
)
def test_bad_arguments_are_named(call, kind, message):
    with pytest.raises(kind, match=message):
        call()
