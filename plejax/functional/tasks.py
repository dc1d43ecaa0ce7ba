"""The public functions."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from plejax.core import Mixture, Operator
from plejax.core.resizer import block_share
from plejax.functional import presets, steps
from plejax.functional.method import Method, choose, choose_printed
from plejax.functional.observation import Degradation, Observation
from plejax.functional.programs import program
from plejax.functional.steps import Equation, Restored, in_colour
from plejax.functional.voxels import Voxels
from plejax.functional.whole import Keywords, as_result, read_unit, read_wishes, run
from plejax.solvers import MapEM, map_em
from plejax.spec.checks import ChannelAxis, channels_last, check_layout, check_volume, count_axes, integers
from plejax.spec.kernels import is_resized, zoom_kernel
from plejax.spec.noise import Noise
from plejax.spec.preset import Preset, read_preset
from plejax.threads import with_serial_blas

Scalar = Float[ArrayLike, ""]


def inpaint(
    image: ArrayLike,
    missing: ArrayLike | None = None,
    *,
    period: tuple[int, ...] | None = None,
    sigma: ArrayLike | None = None,
    noise: Noise | None = None,
    strength: Scalar = 1.0,
    preset: str | Preset = "balanced",
    data_range: Scalar | None = None,
    channel_axis: ChannelAxis = "auto",
    spacing: Sequence[float] | None = None,
    directions: int | None = None,
    mixture: Mixture | None = None,
    full_output: bool = False,
) -> Any:
    """Fill missing pixels, as `plejax.inpaint` does, but with nothing measured on the host.

    Args:
        image: A picture or a volume, on a scale of 0 to 255 unless `data_range` is given.
        missing: Non-zero where a pixel is missing. NaN and inf are missing too.
        period: The pixels along each axis after which the mask repeats, if it does; it aliases otherwise.
        sigma: One number or one for each channel. Without it or `noise`, known pixels are kept exactly.
        noise: A `Noise`. It is no array: close over it, or make it static.
        full_output: Return a `plejax.solvers.Solution`, with the mixture, labels and a flag for failure.

    The other keywords are as for `plejax.inpaint`. Arrays, `sigma`, `strength`, `data_range` and `mixture`
    can be traced. Gradients hold the choice of Gaussians and of similar patches fixed.

    Returns:
        A JAX array of the image's shape, in its dtype if that is a float. NaN marks a numerical failure.
    """
    keywords = Keywords(
        sigma, noise, strength, preset, data_range, channel_axis, directions, mixture, full_output, spacing
    )
    return run(image, keywords, jnp.zeros(jnp.shape(image), bool) if missing is None else missing, period)


def zoom(
    image: ArrayLike,
    factor: int | Sequence[int] = 2,
    *,
    blur: float | Sequence[float] = 0.0,
    sigma: ArrayLike | None = None,
    noise: Noise | None = None,
    strength: Scalar = 1.0,
    align: str = "corner",
    preset: str | Preset = "balanced",
    data_range: Scalar | None = None,
    channel_axis: ChannelAxis = "auto",
    spacing: Sequence[float] | None = None,
    directions: int | None = None,
    mixture: Mixture | None = None,
    full_output: bool = False,
) -> Any:
    """Enlarge, as `plejax.zoom` does. `factor` and `blur` are static; the rest is as for `inpaint`."""
    keywords = Keywords(
        sigma, noise, strength, preset, data_range, channel_axis, directions, mixture, full_output, spacing
    )
    factors = integers("factor", factor, 1, count_axes(jnp.asarray(image).shape, channel_axis))
    kernel, name = zoom_kernel(factors, blur, align), read_preset(preset, None, None)[0].name
    if is_resized(factors, blur, align) and name != "paper":
        values = jnp.asarray(image, float)
        values = jax.lax.stop_gradient(channels_last(values, check_layout(values, None, channel_axis)))
        kernel = zoom_kernel(factors, blur, align, block_share(values, jnp.isfinite(values)))
    return run(image, keywords, factor=factors, kernel=kernel)


def deblur(
    image: ArrayLike,
    psf: Float[ArrayLike, "*k"],
    *,
    sigma: ArrayLike | None = None,
    noise: Noise | None = None,
    strength: Scalar = 1.0,
    preset: str | Preset = "balanced",
    data_range: Scalar | None = None,
    channel_axis: ChannelAxis = "auto",
    spacing: Sequence[float] | None = None,
    directions: int | None = None,
    mixture: Mixture | None = None,
    full_output: bool = False,
) -> Any:
    """Undo a blur, as `plejax.deblur` does. It needs `sigma` or `noise`; the rest is as for `inpaint`."""
    keywords = Keywords(
        sigma, noise, strength, preset, data_range, channel_axis, directions, mixture, full_output, spacing
    )
    kernel = psf.astype(float) if isinstance(psf, jax.Array) else np.asarray(psf, float)
    return run(image, _with_noise(keywords), kernel=kernel / kernel.sum())


def denoise(
    image: ArrayLike,
    *,
    sigma: ArrayLike | None = None,
    noise: Noise | None = None,
    strength: Scalar = 1.0,
    preset: str | Preset = "balanced",
    data_range: Scalar | None = None,
    channel_axis: ChannelAxis = "auto",
    spacing: Sequence[float] | None = None,
    directions: int | None = None,
    mixture: Mixture | None = None,
    full_output: bool = False,
) -> Any:
    """Remove noise, as `plejax.denoise` does. It needs `sigma` or `noise`; the rest is as for `inpaint`."""
    keywords = Keywords(
        sigma, noise, strength, preset, data_range, channel_axis, directions, mixture, full_output, spacing
    )
    return run(image, _with_noise(keywords))


@with_serial_blas
def solve(
    observed: ArrayLike,
    operator: Operator,
    start: Float[ArrayLike, "*S C"] | None = None,
    *,
    sigma: Scalar,
    preset: str | Preset = "balanced",
    data_range: Scalar | None = None,
    directions: int | None = None,
    mixture: Mixture | None = None,
    full_output: bool = False,
) -> Any:
    """Run a preset on y = U f + white noise, for an operator of your own.

    Args:
        observed: y, of any shape.
        operator: U, on (H, W, C) images or (D, H, W, C) volumes.
            The presets expect it to keep brightness, as a blur does.
            The paper's takes only what `plejax.solvers.map_em` does.
        start: A rough estimate of f; by default, `observed`.

    The other keywords and the result are as for `inpaint`.
    """
    unit, observed = read_unit(data_range), jnp.asarray(observed, float)
    image = observed if start is None else jnp.asarray(start, float)
    if image.ndim not in (3, 4):
        raise ValueError(
            f"start must be (H, W, C) or (D, H, W, C), not shape {image.shape}; add an axis with [..., None]"
        )
    wishes = read_wishes(preset, directions, mixture, full_output, image.shape[-1], unit)
    if image.ndim > 3:
        wishes = wishes._replace(
            voxels=Voxels(image.shape[:-1], check_volume(image, wishes.preset.name, None, (1,) * 3))
        )
    printed, level = wishes.preset.name == "paper", jnp.asarray(sigma, float) / unit
    if printed:
        method = choose_printed(wishes, Degradation(level), image.shape[2])
    else:
        # Fewer data than unknowns need the recipe of a blurred zoom.
        like = Degradation(level, kernel=np.ones((1, 1)), factor=(1 + (observed.size < image.size),))
        method = choose(wishes, like, image.shape[-1], False, False)
    restored = _solve(observed / unit, operator, image / unit, level, method)
    return as_result(unit * restored.image, restored, wishes, unit)


@program
def _solve(observed: Array, operator: Operator, start: Array, sigma: Array, method: Method) -> Restored:
    sigma = jnp.maximum(sigma, presets.LEAST_BLUR_SIGMA)
    if step := method.printed:
        assert isinstance(step.solver, MapEM)
        mixture = step.initial if step.given else in_colour(step.initial, start.shape[2])
        return Restored(*map_em(observed, operator, mixture, sigma, step.solver)[:3])
    assert method.deblur
    data = Observation(start, jnp.ones(start.shape, bool), 1.0, Degradation(sigma))
    return steps.run(method.deblur, data, Equation(observed, operator, sigma, sigma, 0.0))


def _with_noise(keywords: Keywords) -> Keywords:
    if keywords.sigma is None and keywords.noise is None:
        raise TypeError(
            "a pure function does not measure noise; pass sigma, or noise=plejax.estimate_noise(image)"
        )
    return keywords
