"""The public functions of `plejax.functional`."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float
from numpy.typing import DTypeLike

from plejax.core import Mask, Mixture, Operator
from plejax.core.regridding import regridded
from plejax.core.resizer import block_share
from plejax.functional import linear, mixtures, presets
from plejax.functional.method import Step, bind
from plejax.functional.options import Options
from plejax.functional.programs import program
from plejax.functional.steps import Restored, in_colour
from plejax.functional.whole import as_real, as_result, run, step_of
from plejax.solvers import MapEM, map_em
from plejax.spec.checks import (
    ChannelAxis,
    callers_layout,
    channels_last,
    check_layout,
    check_volume,
)
from plejax.spec.damage import Damage
from plejax.spec.enlargement import read_enlargement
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
            Pixels that are lost on top of the periodic mask are filled too.
        sigma: One number or one for each channel. Without it or `noise`, known pixels are kept exactly.
        noise: A `Noise`. It cannot be traced, so under `jit` close over it or make it a static argument.
        full_output: Return a `plejax.solvers.Solution`, with the mixture, labels and a flag for failure.

    The other keywords are as for `plejax.inpaint`. Arrays, `sigma`, `strength`, `data_range` and `mixture`
    can be traced. Gradients hold the choice of Gaussians and of similar patches fixed.

    Returns:
        A JAX array of the image's shape, in its dtype if that is a float. NaN marks a numerical failure.

    Examples:
        >>> import jax.numpy as jnp
        >>> from plejax import functional
        >>> ramp = jnp.add.outer(jnp.arange(48.0), jnp.arange(48.0))
        >>> round(functional.inpaint(ramp, jnp.eye(48), preset="fast")[20, 20].item())
        40
    """
    options = _options(preset, directions, mixture, data_range, strength, spacing, full_output)
    # Even without a mask, NaN may mark pixels as missing.
    mask: Any = np.broadcast_to(False, jnp.shape(image)) if missing is None else missing
    return run(image, channel_axis, replace(_noise(sigma, noise), missing=mask), options, period)


def zoom(
    image: ArrayLike,
    factor: float | Sequence[float] | None = None,
    *,
    size: Sequence[int | None] | None = None,
    blur: float | Sequence[float] = 0.0,
    sigma: ArrayLike | None = None,
    noise: Noise | None = None,
    strength: Scalar = 1.0,
    align: str | None = None,
    preset: str | Preset = "balanced",
    data_range: Scalar | None = None,
    channel_axis: ChannelAxis = "auto",
    spacing: Sequence[float] | None = None,
    directions: int | None = None,
    mixture: Mixture | None = None,
    full_output: bool = False,
) -> Any:
    """Enlarge, as `plejax.zoom` does. `factor`, `size` and `blur` are static; the rest is as for `inpaint`.

    Without `sigma` or `noise`, the image is taken to have no noise. With `full_output`, the labels
    are those of the next whole factor.

    Examples:
        >>> import jax.numpy as jnp
        >>> from plejax import functional
        >>> ramp = jnp.add.outer(jnp.arange(48.0), jnp.arange(48.0))
        >>> functional.zoom(ramp[::2, ::2], 2, preset="fast").shape
        (48, 48)
    """
    options = _options(preset, directions, mixture, data_range, strength, spacing, full_output)
    axis = check_layout(values := as_real("image", image), None, channel_axis)
    values = jax.lax.stop_gradient(channels_last(values, axis))
    enlargement = read_enlargement(values.shape[:-1], factor, size, align)
    grid = enlargement.whole_factors, enlargement.on_fine_grid(blur), enlargement.align
    kernel = zoom_kernel(*grid)
    if is_resized(*grid) and options.rules.fits_zoom:
        kernel = zoom_kernel(*grid, block_share(values, jnp.isfinite(values)))
    result = run(image, channel_axis, replace(_noise(sigma, noise), factor=grid[0], psf=kernel), options)
    if enlargement.is_whole:
        return result
    fine = channels_last(result.image if full_output else result, axis)
    box = tuple(map(range, enlargement.size))
    resampled = callers_layout(regridded(fine, enlargement, box, (0,) * len(box)).astype(fine.dtype), axis)
    return result._replace(image=resampled) if full_output else resampled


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
    """Undo a blur, as `plejax.deblur` does. It needs `sigma` or `noise`; the rest is as for `inpaint`.

    The kernel is only scaled to sum to 1: no offset is removed, and a wrapped kernel is not centred.

    Examples:
        >>> import jax.numpy as jnp
        >>> from plejax import functional
        >>> ramp = jnp.add.outer(jnp.arange(48.0), jnp.arange(48.0))
        >>> functional.deblur(ramp[:42, :42], jnp.ones((7, 7)), sigma=2.0, preset="fast").shape
        (42, 42)
    """
    options = _options(preset, directions, mixture, data_range, strength, spacing, full_output)
    if np.iscomplexobj(psf):
        raise TypeError("psf must be an array of integers or floats, not of complex numbers")
    kernel: Any = psf.astype(float) if isinstance(psf, jax.Array) else np.asarray(psf, float)
    # Each kernel of a grid sums to 1.
    kernel = kernel / kernel.sum(axis=(2, 3) if kernel.ndim == 4 else None, keepdims=True)
    return run(image, channel_axis, replace(_noise(sigma, noise, required=True), psf=kernel), options)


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
    """Remove noise, as `plejax.denoise` does. It needs `sigma` or `noise`; the rest is as for `inpaint`.

    Examples:
        >>> import jax
        >>> from plejax import functional
        >>> noisy = 100 + 10 * jax.random.normal(jax.random.key(0), (48, 48))
        >>> bool(functional.denoise(noisy, sigma=10.0, preset="fast").std() < 3)
        True
    """
    options = _options(preset, directions, mixture, data_range, strength, spacing, full_output)
    return run(image, channel_axis, _noise(sigma, noise, required=True), options)


@with_serial_blas
def solve(
    observed: ArrayLike | Sequence[ArrayLike],
    operator: Operator | Callable[[Array], Any],
    start: ArrayLike | None = None,
    *,
    shape: Sequence[int] | None = None,
    sigma: ArrayLike = 0.0,
    dtype: DTypeLike | None = None,
    preset: str | Preset = "balanced",
    data_range: Scalar | None = None,
    channel_axis: ChannelAxis = "auto",
    spacing: Sequence[float] | None = None,
    directions: int | None = None,
    mixture: Mixture | None = None,
    full_output: bool = False,
) -> Any:
    """Solve y = U f + noise, as `plejax.solve` does, but without measuring the image's scale or the noise.

    Args:
        observed: y, real or complex.
        operator: U, as an `Operator` or a function. That it is linear is not checked. The paper's preset
            takes only what `plejax.solvers.map_em` does, and starts from its bases as they are, without
            the larger eigenvalues that it gives them for denoising.
        start: An estimate of f to improve. One with artefacts, such as U^T y, is worse than none.
        shape: That of f. By default it is that of `start`, or else of `observed`.
        sigma: The noise's standard deviation in the units of y: one number, or one for each measurement.
        dtype: `complex` for a complex image. By default the image is complex only if `start` is.

    The other keywords and the result are as for `inpaint`. Arrays that the operator holds or closes over can
    be traced too.

    Examples:
        >>> import jax.numpy as jnp
        >>> from plejax import functional
        >>> ramp = jnp.add.outer(jnp.arange(32.0), jnp.arange(32.0))
        >>> pairs = lambda image: image[:, ::2] + image[:, 1::2]
        >>> round(functional.solve(pairs(ramp), pairs, shape=ramp.shape, preset="fast")[20, 20].item())
        40
    """
    options = _options(preset, directions, mixture, data_range, 1.0, spacing, full_output)
    step, start = step_of(options), None if start is None else jnp.asarray(start)
    if start is not None and shape is not None and tuple(shape) != start.shape:
        raise ValueError(f"start has shape {start.shape}, and not {tuple(shape)}")
    shape = jnp.shape(jnp.asarray(observed) if start is None else start) if shape is None else shape
    if channel_axis == "auto" and isinstance(operator, Operator) and len(shape) > 2:
        channel_axis = -1
    image, axis = linear.image_like(
        shape, getattr(start, "dtype", float) if dtype is None else dtype, channel_axis
    )
    if options.rules.as_in_paper:
        restored = _solve_as_in_paper(observed, operator, image, axis, sigma, options)
    else:
        restored = linear.solve(linear.pose(observed, operator, image, axis, sigma, start), step, options)
    with jax.numpy_dtype_promotion("standard"):
        return as_result(step * callers_layout(restored.image, axis), restored, options)


def _solve_as_in_paper(
    observed: Any, operator: Any, image: jax.ShapeDtypeStruct, axis: int | None, sigma: Any, options: Options
) -> Restored:
    """MAP-EM from the paper's bases, on the solvers' scale."""
    if not isinstance(operator, Operator):
        raise TypeError("the paper's algorithm takes no plain function; choose another preset")
    values, step = channels_last(np.broadcast_to(0, image.shape), axis), step_of(options)
    check_volume(values, False, None)
    observed, channels = as_real("observed", observed), values.shape[2]
    initial = options.mixture and mixtures.to_solver(options.mixture, np.zeros(channels), step, centred=False)
    recipes = presets.recipes(options.preset, "colour" if channels > 1 else "gray")
    recipe = recipes.mask if isinstance(operator, Mask) and operator.period is None else recipes.periodic
    bound = bind(recipe, initial, options, None, channels, None)
    return _paper_em(jnp.atleast_3d(observed) / step, operator, jnp.asarray(sigma, float) / step, bound)


@program
def _paper_em(observed: Array, operator: Operator, sigma: Array, step: Step) -> Restored:
    assert isinstance(step.solver, MapEM)
    mixture = step.initial if step.given else in_colour(step.initial, observed.shape[2])
    sigma = jnp.maximum(sigma, presets.MIN_DEBLURRING_NOISE)
    return Restored(*map_em(observed, operator, mixture, sigma, step.solver)[:3])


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
