"""Running a plan on a whole image as one tile, in pure JAX."""

from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool

from plejax.core.fill import cubic_zoom
from plejax.core.linalg import AnyArray, namespace
from plejax.functional import mixtures, presets
from plejax.functional.method import Method, paper_kernel
from plejax.functional.observation import Box, Degradation, darkest, observe, slices, spread, whole
from plejax.functional.options import Options
from plejax.functional.plan import Coverage, Plan, passes, plan, with_strength
from plejax.functional.programs import program
from plejax.functional.steps import Restored
from plejax.functional.tile import restore
from plejax.solvers import Solution
from plejax.solvers.solution import solution
from plejax.spec.axes import samples, spatial, zoomed
from plejax.spec.checks import (
    ChannelAxis,
    callers_layout,
    channels_last,
    check_layout,
    check_volume,
    integers,
    number,
)
from plejax.spec.damage import Damage, is_subsampled
from plejax.spec.kernels import check_kernel
from plejax.threads import with_serial_blas


def as_real(name: str, array: ArrayLike) -> Array:
    """A JAX array of the default float type. Converting would drop an imaginary part without a word."""
    if jnp.iscomplexobj(array := jnp.asarray(array)):
        raise TypeError(f"{name} must be an array of integers or floats, not dtype {array.dtype}")
    return array.astype(float)


def step_of(options: Options) -> Any:
    """The image's units in one step of the solvers' scale."""
    if isinstance(options.data_range, jax.Array):
        return options.data_range.astype(float) / 255
    return (
        1.0 if options.data_range is None else number("data_range", options.data_range, positive=True) / 255
    )


def as_result(image: Array, restored: Restored, options: Options) -> Array | Solution:
    if not options.full_output:
        return image
    mixture = mixtures.to_caller(restored.mixture, np.zeros(1), step_of(options), centred=True)
    return solution(restored.image, mixture, restored.labels)._replace(image=image)


@with_serial_blas
def run(
    image: ArrayLike,
    channel_axis: ChannelAxis,
    damage: Damage,
    options: Options,
    period: tuple[int, ...] | None = None,
) -> Any:
    """A task. The damage's mask, factor and kernel are as the caller gave them, and are checked here."""
    image = jnp.asarray(image)
    dtype, image = (
        image.dtype if jnp.issubdtype(image.dtype, jnp.floating) else float,
        as_real("image", image),
    )
    mask = None if damage.missing is None else _on_host_if_possible(damage.missing)
    axis = check_layout(image, mask, channel_axis)
    values, axes = channels_last(image, axis), image.ndim - (axis is not None)
    options = replace(options, spacing=check_volume(values, options.rules.volumes, options.spacing))
    damage = replace(damage, factor=integers("factor", damage.factor, 1, axes))
    if damage.psf is not None:
        kernel = check_kernel(damage.psf, axes)
        damage = replace(damage, psf=paper_kernel(kernel) if options.rules.as_in_paper else kernel)
    if np.shape(damage.sigma) not in ([(), values.shape[-1:]] if options.rules.noise_models else [()]):
        each = f"one for each of {values.shape[-1]} channel(s)"
        raise ValueError(f"sigma must be a number or, but for the paper preset, {each}")
    share = 1.0
    if mask is not None:
        mask = channels_last(mask, axis, axes).astype(bool)
        missing = _on_host_if_possible(~jnp.isfinite(values) | mask)
        pattern = None if period is None else _pattern(missing, mask, integers("period", period, 1, axes))
        share = 1 - float(mask.mean()) if isinstance(mask, np.ndarray) else 1.0
        damage = replace(damage, missing=missing, pattern=pattern)

    first, damage = passes(with_strength(damage, options, values.shape[-1]))
    if first is not None:
        values, _ = _undo(values, first, replace(options, mixture=None, full_output=False), share)
    result, restored = _undo(values, damage, options, share)
    return as_result(callers_layout(result, axis).astype(dtype), restored, options)


def _on_host_if_possible(array: Any) -> Any:
    """A mask that is not traced can be planned for as the front door would."""
    return array if isinstance(array, jax.core.Tracer) else np.asarray(array)


def _pattern(
    missing: Bool[AnyArray, "*S C"], mask: Bool[AnyArray, "*S _"], period: tuple[int, ...]
) -> Bool[AnyArray, "*period _"]:
    """The known values of one period. `missing` is the caller's `mask`, and any NaN in the image."""

    def by_vote(missing: AnyArray) -> AnyArray:
        # Damage on top of the pattern must not count as a part of it, wherever it lies.
        sides = np.minimum(period, missing.shape[:-1]).tolist()
        phases = (tuple(map(slice, phase, [None] * len(sides), sides)) for phase in np.ndindex(*sides))
        xp = namespace(missing)
        shares = xp.stack(
            [(~missing[phase]).mean(axis=spatial(missing), dtype=np.float32) for phase in phases]
        )
        return (shares > shares.max(axis=0, keepdims=True) / 2).reshape(*sides, -1)

    # Beside a traced image, a mask on the host that holds the pattern still tells it.
    if (
        isinstance(missing, jax.core.Tracer)
        and isinstance(mask, np.ndarray)
        and not (cell := by_vote(mask)).all()
    ):
        return cell
    return by_vote(missing)


def _undo(values: Array, damage: Damage, options: Options, share: float) -> tuple[Array, Restored]:
    """The image, and the result of its first group of channels. At most `share` of the values are known."""
    step, parts = step_of(options), []
    result = jnp.empty(zoomed(values.shape, damage.factor))
    for own in plan(damage, options, np.zeros(values.shape[-1]), step):
        known = None if damage.missing is None else ~damage.missing[..., own.channels]
        coverage = _coverage(known, own, damage, share)
        box = _box(values.shape, damage.factor, damage.psf, options.rules.as_in_paper)[1]
        method = own.method(tuple(map(len, box)), coverage)
        run = _from_fill if own.starts_from_fill(coverage) else _from_data
        parts.append(run(values[..., own.channels], known, step, own.degradation, method))
        result = result.at[..., own.channels].set(parts[-1].image)
    return result, parts[0]


def _coverage(known: Bool[AnyArray, "*S C"] | None, plan: Plan, damage: Damage, share: float) -> Coverage:
    if known is None:
        # A blurred zoom has no pattern: the pixels between its samples are gaps.
        return Coverage(gaps=is_subsampled(damage) and damage.psf is not None)
    if isinstance(known, np.ndarray):
        return Coverage.of(known, plan.degradation.pattern, whole(known.shape))
    return Coverage(gaps=True, share=share, certain=False)


def _box(
    shape: tuple[int, ...], factor: tuple[int, ...], kernel: Any, as_in_paper: bool
) -> tuple[Box, Box, tuple[int, ...]]:
    """The output's pixels, the tile around them, and the margin that a blur adds."""
    inside, radius = whole(zoomed(shape, factor)), (0,) * len(factor)
    if kernel is not None and not as_in_paper:
        sides = jnp.shape(kernel)
        radius = (max(sides) // 2,) * 2 if len(factor) == 2 else tuple(side // 2 for side in sides)
    least = [presets.LARGEST_PATCH] * 2 if as_in_paper else presets.smallest_tile(tuple(map(len, inside)))
    spans = zip(inside, radius, least, strict=True)
    return inside, tuple(range(-r, max(len(side) + r, low - r)) for side, r, low in spans), radius


@program
def _from_data(*arguments: Any) -> Restored:
    return _as_one_tile(False, *arguments)


@program
def _from_fill(*arguments: Any) -> Restored:
    return _as_one_tile(True, *arguments)


def _as_one_tile(
    fill: bool, image: Array, known: Array | None, step: Any, degradation: Degradation, method: Method
) -> Restored:
    factor, kernel, sigma = degradation.factor, degradation.kernel, degradation.sigma
    inside, box, radius = _box(image.shape, factor, kernel, bool(method.paper))
    mask = jnp.ones(image.shape, bool) if known is None else known
    image = jnp.where(mask, image, 0)
    values, seen = spread(image / step, mask, factor, inside)
    if method.positions is not None and max(factor) > 1:
        values = cubic_zoom(image / step, factor)
    if kernel is not None and kernel.ndim > 2:
        voxels = jax.lax.stop_gradient(image).reshape(-1, image.shape[-1])
        degradation = replace(degradation, least=darkest(voxels))
    data = observe(values, seen, inside, box, degradation, radius, fill)

    # A recipe for noise cannot factor its covariances without any.
    floored = replace(data.degradation, sigma=jnp.maximum(sigma, presets.NEGLIGIBLE_SIGMA))
    noisy = sigma >= presets.NEGLIGIBLE_SIGMA
    if method.tentative:
        filled, mixture, labels = restore(data, replace(method, denoise=None))
        result = jax.lax.cond(
            noisy & (mask.mean(dtype=float) > presets.MOSTLY_KNOWN),
            lambda: (
                restore(data.filled(filled)._replace(degradation=floored), replace(method, fill=None)).image
            ),
            lambda: filled,
        )
    else:
        result, mixture, labels = restore(
            data._replace(degradation=floored) if method.denoise else data, method
        )
    result = step * result[slices(inside, box)]
    if kernel is None:
        result = result.at[samples(factor)].set(jnp.where(mask & ~noisy, image, result[samples(factor)]))
    return Restored(result, mixture, labels[slices(inside, box)])
