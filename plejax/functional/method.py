"""How a tile is restored: chosen on the host, and handed to the solvers as data.

Numbers and initial mixtures are leaves, so tiles that differ only in those share a compilation and a batch.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from plejax.core import Mixture
from plejax.core.initial import edge_covariances, position_covariances, stationary_covariances
from plejax.core.linalg import AnyArray, namespace
from plejax.core.operators import square_kernel, static
from plejax.core.patches import patch_shape
from plejax.core.patterns import most_observed, repeat_pattern
from plejax.functional import presets
from plejax.functional.observation import Degradation
from plejax.functional.recipes import Recipe, Stage
from plejax.functional.voxels import Voxels
from plejax.solvers import MapEM, Refinement, Splitting
from plejax.spec.axes import per_axis
from plejax.spec.preset import Preset

MOST_TOGETHER = 4
# A Gaussian of width 1, which the paper cuts to 5x5 for zooming, has 2 % of its weight outside.
_MOST_CUT = 0.025


class Wishes(NamedTuple):
    """What the caller has asked of the method."""

    preset: Preset
    directions: int | None = None
    mixture: Mixture | None = None
    """On the solvers' scale."""
    full_output: bool = False
    room: int = 0
    """Initial mixtures are padded to the size that this many directions would give."""
    voxels: Voxels | None = None
    """For a volume."""
    spectral: bool = False
    """Whether the channels are the weights of principal spectra."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Step:
    """A recipe with its initial mixture."""

    initial: Mixture
    solver: Stage[Splitting] | MapEM
    refinements: tuple[Stage[Refinement], ...] = ()
    given: bool = static(False)
    """Whether the mixture is the caller's. If not it is gray, and takes its colours from the tile."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Method:
    """The steps that a tile takes, in this order."""

    printed: Step | None = None
    positions: Mixture | None = None
    """The second layer of the paper's deblurring."""
    deblur: Step | None = None
    fill: Step | None = None
    interpolate: Step | None = None
    denoise: Step | None = None
    route: Literal["together", "apart", "compressed"] = static("together")
    """How `denoise` is run under a model of noise."""
    full_output: bool = static(False)


def channel_groups(count: int, preset: Preset, blurred: bool) -> list[slice]:
    """The cost of a patch grows with the square of its channels, so many are taken three at a time."""
    if preset.name == "paper" and blurred:
        return [slice(channel, channel + 1) for channel in range(count)]
    if count <= MOST_TOGETHER:
        return [slice(0, count)]
    return [slice(min(first, count - 3), min(first + 3, count)) for first in range(0, count, 3)]


def choose(
    wishes: Wishes, degradation: Degradation, channels: int, fill: bool, denoise: bool, apart: bool = False
) -> Method:
    """The method of any preset but the paper's.

    `fill` says that pixels are missing, besides a pattern's; `denoise`, that a recipe for noise has the last
    word; and `apart`, that the channels show different things.
    """
    recipes = presets.recipes(wishes.preset, channels > 1, bool(wishes.voxels))
    method, noise = Method(full_output=wishes.full_output), degradation.noise

    def step(recipe: Recipe) -> Step:
        return _bound(recipe, stationary_covariances, wishes, channels, degradation.pattern)

    if degradation.kernel is not None:
        recipe = recipes.blur if max(degradation.factor) == 1 else recipes.blurred_zoom
        return dataclasses.replace(method, deblur=step(recipe))
    if fill:
        method = dataclasses.replace(method, fill=step(recipes.mask))
    if degradation.pattern is not None:
        recipe = recipes.mosaic if degradation.mosaic else recipes.periodic
        return dataclasses.replace(method, interpolate=step(recipe))
    if not denoise:
        return method
    if noise is None:
        return dataclasses.replace(method, denoise=step(recipes.noise))
    if wishes.spectral:
        return dataclasses.replace(method, denoise=step(recipes.spectra))
    if noise.compressed:
        return dataclasses.replace(method, denoise=step(recipes.compressed), route="compressed")
    recipe = (presets.recipes(wishes.preset, False, bool(wishes.voxels)) if apart else recipes).whitened
    return dataclasses.replace(method, denoise=step(recipe), route="apart" if apart else "together")


def choose_printed(wishes: Wishes, degradation: Degradation, channels: int, known: float = 1.0) -> Method:
    """The paper's method. `known` is the share of pixels that an irregular mask keeps, if the host has it."""
    blurred, preset = degradation.kernel is not None, wishes.preset
    if blurred and wishes.mixture is not None:
        raise ValueError(
            "the paper's deblurring starts from two layers of bases, not a mixture; use another preset"
        )
    recipe = presets.printed(channels > 1, known)
    recipe = recipe.adjusted(preset.patch_size, preset.epsilon, preset.iterations)
    if not blurred:
        return Method(_bound(recipe, _edges, wishes, channels, degradation.pattern))
    recipe = dataclasses.replace(recipe, patch_size=recipe.patch_size + 2 * presets.PRINTED_RADIUS)
    first, second = (_bound(recipe, source, wishes, 1, None) for source in (_edges, _positions))
    return Method(first, second.initial)


def printed_kernel(kernel: Float[AnyArray, "*k"]) -> Float[AnyArray, "5 5"]:
    """The kernel on the paper's 5x5 support; NaN if a traced one does not fit."""
    cut = square_kernel(kernel, presets.PRINTED_RADIUS)
    fits = abs(cut).sum() >= (1 - _MOST_CUT) * abs(kernel).sum()
    if not (isinstance(fits, jax.core.Tracer) or fits):
        raise ValueError(
            "the paper's deblurring needs a kernel that fits 5x5, and this one does not; "
            "the default preset, 'balanced', takes any size"
        )
    return cut / namespace(cut).where(fits, cut.sum(), np.nan)


Sides = tuple[int, ...]
Source = Callable[[Sides, int, tuple[float, ...], tuple[float, ...] | None], Float[np.ndarray, "K n n"]]


def _edges(patch: Sides, directions: int, *_: object) -> Float[np.ndarray, "K n n"]:
    return edge_covariances(patch[0], directions)


def _positions(patch: Sides, directions: int, *_: object) -> Float[np.ndarray, "K n n"]:
    return position_covariances(patch[0], directions)


def _bound(
    recipe: Recipe,
    source: Source,
    wishes: Wishes,
    channels: int,
    pattern: Bool[AnyArray, "*_ C"] | None,
) -> Step:
    initial, voxels, solver, refinements = wishes.mixture, wishes.voxels, recipe.solver, recipe.refinements
    patch = per_axis(recipe.patch_size)
    if voxels:
        period = (1, 1, 1) if pattern is None else pattern.shape[:-1]
        patch = voxels.patch(recipe.patch_size, period)
        refinements = tuple(_groups_in(voxels, stage, period) for stage in refinements)
    if initial is None:
        directions = recipe.directions if wishes.directions is None else wishes.directions
        room, steps = max(wishes.room, directions), voxels.steps if voxels else None
        initial = _initial(source, patch, directions, room, recipe.stripes, steps)
    elif (values := initial.means.shape[1]) != channels * math.prod(patch):
        patch = patch_shape(values, channels, len(patch))
    if isinstance(solver, Stage):
        solver = solver.changed(patch=patch, stride=min(solver.settings.stride, max(patch) // 2 + 1))
    else:
        solver = dataclasses.replace(solver, patch=patch, max_observed=_most_observed(patch, pattern))
    return Step(initial, solver, refinements, wishes.mixture is not None)


def _most_observed(patch: Sides, pattern: Bool[AnyArray, "*_ C"] | None) -> int | None:
    if not isinstance(pattern, np.ndarray):
        return None
    box = [range(sum(sides)) for sides in zip(patch, pattern.shape, strict=False)]
    return most_observed(repeat_pattern(pattern, box), patch)


def _groups_in(voxels: Voxels, stage: Stage[Refinement], period: Sides) -> Stage[Refinement]:
    side, stride = max(per_axis(stage.settings.patch_size)), stage.settings.stride
    patch = voxels.patch(side, period)
    # A thin volume's search window makes up in width for the slices that it lacks.
    radius = stage.settings.radius * (2 if min(voxels.shape) < 2 * side else 1)
    return stage.changed(patch_size=patch, stride=max(stride * max(patch) // side, 1), radius=radius)


@functools.lru_cache(32)
def _initial(
    source: Source, patch: Sides, directions: int, room: int, stripes: tuple[float, ...], steps: Any
) -> Mixture:
    """Equally likely Gaussians of zero mean, and then copies of weight 0."""
    covariances = source(patch, directions, stripes, steps)
    index = np.arange(len(source(patch, room, stripes, steps) if room > directions else covariances))
    weights = (index < len(covariances)) / len(covariances)
    return Mixture._make(
        (np.zeros((len(index), math.prod(patch))), covariances[index % len(covariances)], weights)
    )
