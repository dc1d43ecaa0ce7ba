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
from plejax.functional.magnitudes import to_signals
from plejax.functional.method import Method, paper_kernel
from plejax.functional.observation import (
    Box,
    Degradation,
    black_level,
    observe,
    on_output_grid,
    slices,
    whole,
)
from plejax.functional.options import Options
from plejax.functional.plan import Coverage, Plan, passes, plan, with_strength
from plejax.functional.programs import program
from plejax.functional.recipes import Trial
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
from plejax.spec.kernels import MIN_MARGIN, blur_fields
from plejax.threads import with_serial_blas


def as_real(name: str, array: ArrayLike) -> Array:
    """Convert to a JAX array of the default float type. Complex input raises TypeError."""
    if jnp.iscomplexobj(array := jnp.asarray(array)):
        raise TypeError(f"{name} must be an array of integers or floats, not dtype {array.dtype}")
    return array.astype(float)


def step_of(options: Options) -> Any:
    """The image's units for each unit of the solvers' scale: `data_range` / 255, or 1 without one."""
    if isinstance(options.data_range, jax.Array):
        return options.data_range.astype(float) / 255
    return (
        1.0 if options.data_range is None else number("data_range", options.data_range, positive=True) / 255
    )


def as_result(image: Array, restored: Restored, options: Options) -> Array | Solution:
    """What a task returns: the image, or with `full_output` a `Solution` in the image's units."""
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
    """Run a task: check its arguments, plan it, and restore the image in one or two passes.

    The mask, factor and kernel in `damage` are as the caller gave them, and are checked here. `period` is the
    period of the mask, if the caller stated one.
    """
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
        damage = replace(damage, **blur_fields(damage.psf, axes))
        damage = replace(damage, psf=paper_kernel(damage.psf)) if options.rules.as_in_paper else damage
    if np.shape(damage.sigma) not in ([(), values.shape[-1:]] if options.rules.noise_models else [()]):
        each = f"one for each of {values.shape[-1]} channel(s)"
        raise ValueError(f"sigma must be a number or, but for the paper preset, {each}")
    known_share = 1.0
    if mask is not None:
        mask = channels_last(mask, axis, axes).astype(bool)
        missing = _on_host_if_possible(~jnp.isfinite(values) | mask)
        pattern = None if period is None else _pattern(missing, mask, integers("period", period, 1, axes))
        known_share = 1 - float(mask.mean()) if isinstance(mask, np.ndarray) else 1.0
        damage = replace(damage, missing=missing, pattern=pattern)

    first, damage = passes(with_strength(damage, options, values.shape))
    if first is not None:
        values, _ = _run_pass(values, first, replace(options, mixture=None, full_output=False), known_share)
    result, restored = _run_pass(values, damage, options, known_share)
    return as_result(callers_layout(result, axis).astype(dtype), restored, options)


def _on_host_if_possible(array: Any) -> Any:
    """The array as a NumPy array unless it is traced, so that the planner can use its values."""
    return array if isinstance(array, jax.core.Tracer) else np.asarray(array)


def _pattern(
    missing: Bool[AnyArray, "*S C"], mask: Bool[AnyArray, "*S _"], period: tuple[int, ...]
) -> Bool[AnyArray, "*period _"]:
    """One period of the mask, True for known values.

    `mask` is the caller's, and `missing` also includes any NaN in the image.
    """

    def by_majority(missing: AnyArray) -> AnyArray:
        # A position counts as known if it is known more than half as often as the position that is known most
        # often. So further missing pixels, wherever they lie, do not change the pattern.
        sides = np.minimum(period, missing.shape[:-1]).tolist()
        phases = (tuple(map(slice, phase, [None] * len(sides), sides)) for phase in np.ndindex(*sides))
        xp = namespace(missing)
        shares = xp.stack(
            [(~missing[phase]).mean(axis=spatial(missing), dtype=np.float32) for phase in phases]
        )
        return (shares > shares.max(axis=0, keepdims=True) / 2).reshape(*sides, -1)

    # A traced image makes `missing` traced too. If `mask` is concrete and shows a pattern, that one is used.
    if (
        isinstance(missing, jax.core.Tracer)
        and isinstance(mask, np.ndarray)
        and not (cell := by_majority(mask)).all()
    ):
        return cell
    return by_majority(missing)


def _run_pass(values: Array, damage: Damage, options: Options, known_share: float) -> tuple[Array, Restored]:
    """Undo `damage` in each group of channels, and return the image and the first group's full result.

    `known_share` is an upper bound on the share of known values, which is used if the mask is traced.
    """
    step, results = step_of(options), []
    result = jnp.empty(zoomed(values.shape, damage.factor))
    for group_plan in plan(damage, options, values.shape[:-1], np.zeros(values.shape[-1]), step):
        known = None if damage.missing is None else ~damage.missing[..., group_plan.channels]
        coverage = _coverage(known, group_plan, damage, known_share)
        box = _tile_geometry(values.shape, damage.factor, damage.psf, options.rules.as_in_paper)[1]
        colours = options.preset.colours if isinstance(options.preset, Trial) else "unmeasured"
        method = group_plan.method(tuple(map(len, box)), coverage, colours)
        restore_group = _from_fill if group_plan.starts_from_fill(coverage) else _from_data
        results.append(
            restore_group(values[..., group_plan.channels], known, step, group_plan.degradation, method)
        )
        result = result.at[..., group_plan.channels].set(results[-1].image)
    if damage.noise is not None and damage.noise.is_rician:
        result = to_signals(result, damage.noise)
    return result, results[0]


def _coverage(
    known: Bool[AnyArray, "*S C"] | None, plan: Plan, damage: Damage, known_share: float
) -> Coverage:
    """The coverage of the whole image, as far as it can be known without the values of a traced mask."""
    if known is None:
        # A zoom with a blur has no pattern, so the pixels between its samples count as gaps.
        return Coverage(gaps=is_subsampled(damage) and damage.psf is not None)
    if isinstance(known, np.ndarray):
        return Coverage.of(known, plan.degradation.pattern, whole(known.shape))
    return Coverage(gaps=True, known_share=known_share, certain=False)


def _tile_geometry(
    shape: tuple[int, ...], factor: tuple[int, ...], kernel: Any, as_in_paper: bool
) -> tuple[Box, Box, tuple[int, ...]]:
    """The output's box, the tile that pads it, and the radius of the blur along each axis.

    The tile extends beyond the output by that radius, and further if the image is too small for the solvers.
    """
    inside, radius = whole(zoomed(shape, factor)), (0,) * len(factor)
    if kernel is not None and not as_in_paper:
        sides = jnp.shape(kernel)
        radius = (
            (max(max(sides) // 2, MIN_MARGIN),) * 2
            if len(factor) == 2
            else tuple(side // 2 for side in sides)
        )
    min_sides = [presets.LARGEST_PATCH] * 2 if as_in_paper else presets.smallest_tile(tuple(map(len, inside)))
    spans = zip(inside, radius, min_sides, strict=True)
    return inside, tuple(range(-r, max(len(side) + r, low - r)) for side, r, low in spans), radius


@program
def _from_data(*arguments: Any) -> Restored:
    """`_as_one_tile` without a smooth fill, as a compiled program."""
    return _as_one_tile(False, *arguments)


@program
def _from_fill(*arguments: Any) -> Restored:
    """`_as_one_tile` with a smooth fill of the unknown pixels, as a compiled program."""
    return _as_one_tile(True, *arguments)


def _as_one_tile(
    fill: bool, image: Array, known: Array | None, step: Any, degradation: Degradation, method: Method
) -> Restored:
    """Restore one group of channels as a single tile, and return the result in the image's units.

    Without a blur and without noise, the known pixels are returned exactly.
    """
    factor, kernel, sigma = degradation.factor, degradation.kernel, degradation.sigma
    inside, box, radius = _tile_geometry(image.shape, factor, kernel, bool(method.paper))
    mask = jnp.ones(image.shape, bool) if known is None else known
    image = jnp.where(mask, image, 0)
    values, output_known = on_output_grid(image / step, mask, factor, inside)
    if method.positions is not None and max(factor) > 1:
        values = cubic_zoom(image / step, factor)
    if kernel is not None and kernel.ndim > 2:
        voxels = jax.lax.stop_gradient(image).reshape(-1, image.shape[-1])
        degradation = replace(degradation, least=black_level(voxels))
    data = observe(values, output_known, inside, box, degradation, radius, fill)

    # A denoising recipe cannot factor its covariances if sigma is 0.
    floored = replace(data.degradation, sigma=jnp.maximum(sigma, presets.NEGLIGIBLE_SIGMA))
    noisy = sigma >= presets.NEGLIGIBLE_SIGMA
    if method.tentative:
        # The mask is traced, so whether to denoise after filling can only be decided at run time.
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
