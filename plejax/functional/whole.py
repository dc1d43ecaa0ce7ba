"""A whole image as one tile: from the keywords of a task to a method, and to the result."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from plejax.core import Mixture
from plejax.core.fill import cubic_zoom
from plejax.core.patterns import grid_pattern
from plejax.functional import mixtures, presets
from plejax.functional.method import Method, Wishes, channel_groups, choose, choose_printed, printed_kernel
from plejax.functional.noise import in_two_passes, noise_per_channel, solver_noise, stated_noise
from plejax.functional.observation import Box, Degradation, darkest, observe, slices, spread, whole
from plejax.functional.programs import program
from plejax.functional.steps import Restored
from plejax.functional.tile import restore
from plejax.functional.voxels import Voxels
from plejax.solvers import Solution
from plejax.solvers.solution import solution
from plejax.spec.axes import samples, zoomed
from plejax.spec.checks import (
    ChannelAxis,
    callers_layout,
    channels_last,
    check_layout,
    check_volume,
    integers,
    number,
)
from plejax.spec.kernels import check_kernel
from plejax.spec.noise import Noise, select
from plejax.spec.preset import Preset, read_preset
from plejax.threads import with_serial_blas

Scalar = Float[ArrayLike, ""]


class Keywords(NamedTuple):
    """What all tasks take."""

    sigma: Any
    noise: Noise | None
    strength: Scalar
    preset: str | Preset
    data_range: Scalar | None
    channel_axis: ChannelAxis
    directions: int | None
    mixture: Mixture | None
    full_output: bool
    spacing: Any = None


def read_unit(data_range: Scalar | None) -> Any:
    """The image's units per step of the solvers' scale."""
    if isinstance(data_range, jax.Array):
        return data_range.astype(float) / 255
    return 1.0 if data_range is None else number("data_range", data_range, positive=True) / 255


def read_wishes(
    preset: Any, directions: Any, mixture: Any, full_output: bool, channels: int, unit: Any
) -> Wishes:
    preset, directions = read_preset(preset, directions, mixture)
    if mixture is not None:
        mixture = Mixture._make(jnp.asarray(field, float) for field in mixture)
        mixture = mixtures.to_solver(mixture, np.zeros(channels), unit, preset.name != "paper")
    return Wishes(preset, directions, mixture, full_output)


def as_result(image: Array, restored: Restored, wishes: Wishes, unit: Any) -> Array | Solution:
    if not wishes.full_output:
        return image
    mixture = mixtures.to_caller(restored.mixture, np.zeros(1), unit, centred=True)
    return solution(restored.image, mixture, restored.labels)._replace(image=image)


@with_serial_blas
def run(
    image: ArrayLike,
    keywords: Keywords,
    missing: ArrayLike | None = None,
    period: tuple[int, ...] | None = None,
    factor: Any = 1,
    kernel: Any = None,
) -> Any:
    image, mask = jnp.asarray(image), None if missing is None else jnp.asarray(missing)
    dtype, image = image.dtype if jnp.issubdtype(image.dtype, jnp.floating) else float, image.astype(float)
    axis = check_layout(image, mask, keywords.channel_axis)
    values, unit = channels_last(image, axis), read_unit(keywords.data_range)
    known = (
        None
        if mask is None
        else jnp.isfinite(values) & ~channels_last(mask, axis, values.ndim - 1).astype(bool)
    )
    preset = read_preset(keywords.preset, None, None)[0]
    factor = integers("factor", factor, 1, values.ndim - 1)
    spacing = check_volume(values, preset.name, keywords.spacing, factor)
    kernel = None if kernel is None else check_kernel(kernel, values.ndim - 1)
    groups = channel_groups(values.shape[-1], preset, kernel is not None)
    wishes = read_wishes(
        preset, keywords.directions, keywords.mixture, keywords.full_output, groups[0].stop, unit
    )
    if values.ndim > 3:
        wishes = wishes._replace(
            voxels=Voxels(tuple(map(len, _box(values.shape, factor, kernel, False)[1])), spacing)
        )
    if preset.name == "paper" and kernel is not None:
        kernel = printed_kernel(kernel)

    noise: Any = _noise(keywords, preset, values.shape[-1])
    if isinstance(noise, Noise) and (passes := in_two_passes(noise, factor, kernel is not None)):
        first = keywords._replace(
            noise=passes[0], strength=1.0, channel_axis=-1, mixture=None, full_output=False
        )
        values, noise = run(values, first), passes[1] or None
    parts = []
    for channels in groups:
        own, seen = values[..., channels], None if known is None else known[..., channels]
        degradation = _degradation(noise, channels, unit, factor, kernel, own.shape[-1], seen, period)
        if period is not None and mask is not None and mask.shape == image.shape and own.shape[-1] > 1:
            degradation = dataclasses.replace(degradation, mosaic=True)
        parts.append(_restore_group(own, seen, unit, degradation, wishes, noise is not None))
    result = jnp.empty(zoomed(values.shape, factor))
    for channels, part in zip(groups, parts, strict=True):
        result = result.at[..., channels].set(part.image)
    return as_result(callers_layout(result, axis).astype(dtype), parts[0], wishes, unit)


def _noise(keywords: Keywords, preset: Preset, channels: int) -> Noise | Array | None:
    sigma, noise, strength = keywords[:3]
    if noise is not None:
        if sigma is not None or not isinstance(noise, Noise):
            raise TypeError(
                "pass either sigma, or as noise a plejax.Noise such as plejax.estimate_noise returns"
            )
        sigma, strength = stated_noise(noise, preset, number("strength", strength), channels), 1.0
        if isinstance(sigma, Noise):
            return sigma
    if sigma is None:
        return None
    sigma = jnp.asarray(sigma, float) * jnp.asarray(strength, float)
    if sigma.shape not in ([()] if preset.name == "paper" else [(), (channels,)]):
        raise ValueError(
            f"sigma must be a number or, but for the paper preset, one for each of {channels} channel(s)"
        )
    return sigma


def _degradation(
    noise: Noise | Array | None,
    channels: slice,
    unit: Any,
    factor: tuple[int, ...],
    kernel: Any,
    count: int,
    known: Bool[Array, "*S C"] | None,
    period: tuple[int, ...] | None,
) -> Degradation:
    pattern: Any = grid_pattern(factor, count) if max(factor) > 1 and kernel is None else None
    if period is not None and known is not None:
        pattern = known[tuple(map(slice, integers("period", period, 1, len(factor))))]
    model, sigma = None, jnp.zeros(()) if noise is None else noise
    if isinstance(sigma, Noise):
        own = select(sigma, list(range(channels.start, channels.stop)))
        variances = np.array([curve.variances.mean() for curve in own.curves])
        model, level = solver_noise(own, variances, np.zeros(count), number("data_range", unit))
        return Degradation(jnp.asarray(level, float), model, kernel, pattern, factor)
    if sigma.ndim:
        model, sigma = noise_per_channel(sigma[channels] / unit), sigma[channels].max()
    return Degradation(sigma / unit, model, kernel, pattern, factor)


def _restore_group(
    values: Array, known: Array | None, unit: Any, degradation: Degradation, wishes: Wishes, noisy: bool
) -> Restored:
    count, irregular = values.shape[-1], known is not None and degradation.pattern is None
    if wishes.preset.name == "paper":
        if known is None and degradation.pattern is None and degradation.kernel is None:
            degradation = dataclasses.replace(degradation, pattern=grid_pattern((1, 1), count))
        return _compiled(values, known, unit, degradation, choose_printed(wishes, degradation, count), None)
    method = choose(wishes, degradation, count, irregular, not irregular)
    then = choose(wishes, degradation, count, False, True) if irregular and noisy else None
    return _compiled(values, known, unit, degradation, method, then)


def _box(
    shape: tuple[int, ...], factor: tuple[int, ...], kernel: Any, printed: bool
) -> tuple[Box, Box, tuple[int, ...]]:
    """The output's pixels, the tile around them, and the margin that a blur adds."""
    inside, radius = whole(zoomed(shape, factor)), (0,) * len(factor)
    if kernel is not None and not printed:
        radius = (
            (max(jnp.shape(kernel)) // 2,) * 2
            if len(factor) == 2
            else tuple(s // 2 for s in jnp.shape(kernel))
        )
    least = [presets.LARGEST_PATCH] * 2 if printed else presets.smallest_tile(tuple(map(len, inside)))
    sides = zip(inside, radius, least, strict=True)
    return inside, tuple(range(-r, max(len(side) + r, low - r)) for side, r, low in sides), radius


@program
def _compiled(
    image: Array,
    known: Array | None,
    unit: Any,
    degradation: Degradation,
    method: Method,
    then: Method | None,
) -> Restored:
    """`then` is the method that follows a fill, if most pixels turn out to be known."""
    factor, kernel, sigma = degradation.factor, degradation.kernel, degradation.sigma
    inside, box, radius = _box(image.shape, factor, kernel, bool(method.printed))
    mask = jnp.ones(image.shape, bool) if known is None else known
    image = jnp.where(mask, image, 0)
    values, seen = spread(image / unit, mask, factor, inside)
    if method.positions is not None and max(factor) > 1:
        values = cubic_zoom(image / unit, factor)
    if kernel is not None and kernel.ndim > 2:
        voxels = jax.lax.stop_gradient(image).reshape(-1, image.shape[-1])
        degradation = dataclasses.replace(degradation, least=darkest(voxels))
    fill = bool(method.fill or degradation.noise or method.deblur) and (known is not None or max(factor) > 1)
    data = observe(values, seen, inside, box, degradation, radius, fill)

    # A recipe for noise cannot factor its covariances without any.
    audible = dataclasses.replace(data.degradation, sigma=jnp.maximum(sigma, presets.NEGLIGIBLE_SIGMA))
    result, mixture, labels = restore(data._replace(degradation=audible) if method.denoise else data, method)
    noisy = sigma >= presets.NEGLIGIBLE_SIGMA
    if then is not None:
        result = jax.lax.cond(
            noisy & (mask.mean(dtype=float) > presets.MOSTLY_KNOWN),
            lambda: restore(data.filled(result)._replace(degradation=audible), then).image,
            lambda: result,
        )
    result = unit * result[slices(inside, box)]
    if kernel is None:
        result = result.at[samples(factor)].set(jnp.where(mask & ~noisy, image, result[samples(factor)]))
    return Restored(result, mixture, labels[slices(inside, box)])
