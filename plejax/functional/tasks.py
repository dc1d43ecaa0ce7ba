"""The public functions of `plejax.functional`."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from plejax.core import Mask, Mixture, Operator
from plejax.core.resizer import block_share
from plejax.functional import mixtures, presets, steps
from plejax.functional.method import Method, bind
from plejax.functional.observation import Degradation, Observation
from plejax.functional.options import Options
from plejax.functional.plan import Coverage, Plan
from plejax.functional.programs import program
from plejax.functional.steps import Equation, Restored, in_colour
from plejax.functional.whole import as_real, as_result, run, step_of
from plejax.solvers import MapEM, map_em
from plejax.spec.checks import ChannelAxis, channels_last, check_layout, check_volume, count_axes, integers
from plejax.spec.damage import Damage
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
    """Fill missing pixels, as `plejax.inpaint` does, but without measuring the scale, noise or period.

    Args:
        image: A picture or a volume, on a scale of 0 to 255 unless `data_range` is given.
        missing: Non-zero where a pixel is missing. NaN and inf are missing too.
        period: The mask's period along each axis, if it repeats. Without it, a periodic mask gives aliasing.
        sigma: One number or one for each channel. Without it or `noise`, known pixels are kept exactly.
        noise: A `Noise`. It cannot be traced, so under `jit` close over it or make it a static argument.
        full_output: Return a `plejax.solvers.Solution`, with the mixture, labels and a flag for failure.

    The other keywords are as for `plejax.inpaint`. Arrays, `sigma`, `strength`, `data_range` and `mixture`
    can be traced. Gradients hold the choice of Gaussians and of similar patches fixed.

    Returns:
        A JAX array of the image's shape, in its dtype if that is a float. NaN marks a numerical failure.
    """
    options = _options(preset, directions, mixture, data_range, strength, spacing, full_output)
    # Even without a mask, NaN may mark pixels as missing.
    mask: Any = np.broadcast_to(False, jnp.shape(image)) if missing is None else missing
    return run(image, channel_axis, replace(_noise(sigma, noise), missing=mask), options, period)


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
    options = _options(preset, directions, mixture, data_range, strength, spacing, full_output)
    factors = integers("factor", factor, 1, count_axes(jnp.asarray(image).shape, channel_axis))
    kernel = zoom_kernel(factors, blur, align)
    if is_resized(factors, blur, align) and options.rules.fits_zoom:
        values = as_real("image", image)
        values = jax.lax.stop_gradient(channels_last(values, check_layout(values, None, channel_axis)))
        kernel = zoom_kernel(factors, blur, align, block_share(values, jnp.isfinite(values)))
    return run(image, channel_axis, replace(_noise(sigma, noise), factor=factors, psf=kernel), options)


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
    options = _options(preset, directions, mixture, data_range, strength, spacing, full_output)
    if np.iscomplexobj(psf):
        raise TypeError("psf must be an array of integers or floats, not of complex numbers")
    kernel: Any = psf.astype(float) if isinstance(psf, jax.Array) else np.asarray(psf, float)
    return run(
        image, channel_axis, replace(_noise(sigma, noise, required=True), psf=kernel / kernel.sum()), options
    )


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
    options = _options(preset, directions, mixture, data_range, strength, spacing, full_output)
    return run(image, channel_axis, _noise(sigma, noise, required=True), options)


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
    options = _options(preset, directions, mixture, data_range, 1.0, None, full_output)
    step, observed = step_of(options), as_real("observed", observed)
    image = observed if start is None else as_real("start", start)
    if image.ndim not in (3, 4):
        raise ValueError(
            f"start must be (H, W, C) or (D, H, W, C), not shape {image.shape}; add an axis with [..., None]"
        )
    check_volume(image, options.rules.volumes, None)
    *sides, channels = image.shape
    level, initial = jnp.asarray(sigma, float) / step, options.mixture
    if initial is not None:
        initial = mixtures.to_solver(initial, np.zeros(channels), step, centred=not options.rules.as_in_paper)
    if options.rules.as_in_paper:
        recipes = presets.recipes(options.preset, "colour" if channels > 1 else "gray")
        scattered = isinstance(operator, Mask) and operator.period is None
        recipe = recipes.mask if scattered else recipes.periodic
        method = Method(paper=bind(recipe, initial, options, None, channels, None))
    else:
        # The operator gets the recipe of a blur; or of a blurred zoom, if there are fewer data than unknowns.
        factor = (1 + (observed.size < image.size),) * len(sides)
        like = Degradation(level, kernel=np.ones((1, 1)), factor=factor)
        method = Plan(slice(0, channels), like, options, initial, noisy=True).method(tuple(sides), Coverage())
    restored = _solve(observed / step, operator, image / step, level, method)
    return as_result(step * restored.image, restored, options)


@program
def _solve(observed: Array, operator: Operator, start: Array, sigma: Array, method: Method) -> Restored:
    sigma = jnp.maximum(sigma, presets.MIN_DEBLURRING_NOISE)
    if step := method.paper:
        assert isinstance(step.solver, MapEM)
        mixture = step.initial if step.given else in_colour(step.initial, start.shape[2])
        return Restored(*map_em(observed, operator, mixture, sigma, step.solver)[:3])
    assert method.deblur
    data = Observation(start, jnp.ones(start.shape, bool), 1.0, Degradation(sigma))
    return steps.run(method.deblur, data, Equation(observed, operator, sigma, sigma, 0.0))


def _options(
    preset: Any,
    directions: Any,
    mixture: Any,
    data_range: Any,
    strength: Any,
    spacing: Any,
    full_output: bool,
) -> Options:
    """Check the keywords that all tasks share, and collect them as `Options`."""
    preset, directions = read_preset(preset, directions, mixture)
    return Options(
        preset=preset,
        directions=directions,
        mixture=None if mixture is None else Mixture._make(jnp.asarray(field, float) for field in mixture),
        data_range=data_range,
        strength=strength.astype(float) if isinstance(strength, jax.Array) else strength,
        spacing=spacing,
        full_output=full_output,
    )


def _noise(sigma: Any, noise: Any, required: bool = False) -> Damage:
    """A `Damage` with only the noise that the keywords state. `run` expands its factor of 1 to every axis."""
    if noise is not None and (sigma is not None or not isinstance(noise, Noise)):
        raise TypeError("pass either sigma, or as noise a plejax.Noise such as plejax.estimate_noise returns")
    if required and sigma is None and noise is None:
        raise TypeError(
            "a pure function does not measure noise; pass sigma, or noise=plejax.estimate_noise(image)"
        )
    terms: dict[str, Any] = {"sigma": 0.0 if sigma is None else as_real("sigma", sigma), "factor": 1}
    return Damage(noise=noise, **terms)
