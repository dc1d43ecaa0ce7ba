"""How a tile is restored: chosen on the host, and handed to the solvers as data.

Numbers and initial mixtures are leaves, so tiles that differ only in those share a compilation and a batch.
"""

import dataclasses
import functools
import math
from typing import Literal

import jax
import numpy as np
from jaxtyping import Bool, Float

from plejax.core import Mixture
from plejax.core.linalg import AnyArray, namespace
from plejax.core.operators import square_kernel, static
from plejax.core.patches import patch_shape
from plejax.core.patterns import most_observed, repeat_pattern
from plejax.functional import presets
from plejax.functional.options import Options
from plejax.functional.recipes import Recipe, Stage
from plejax.functional.starts import Sides, Spacing, Start
from plejax.functional.voxels import Voxels
from plejax.solvers import MapEM, Refinement, Splitting
from plejax.spec.axes import per_axis

# A Gaussian of width 1, which the paper cuts to 5x5 for zooming, has 2 % of its weight outside.
_MOST_CUT = 0.025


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

    paper: Step | None = None
    """The paper's algorithm, which is then the only step."""
    positions: Mixture | None = None
    """The second layer of the paper's deblurring."""
    floor: float = 0.0
    """Both its layers start with this many times sigma^2 on their diagonal."""
    deblur: Step | None = None
    fill: Step | None = None
    interpolate: Step | None = None
    denoise: Step | None = None
    route: Literal["together", "apart", "compressed"] = static("together")
    """How `denoise` is run under a model of noise."""
    tentative: bool = static(False)
    """Whether `denoise` runs only if a traced mask turns out to leave most pixels known."""
    full_output: bool = static(False)

    def names(self) -> list[str]:
        """Its steps in words."""
        if self.paper:
            return ["MAP-EM" if self.positions is None else "hierarchical MAP-EM"]
        names = []
        for role in ("deblur", "fill", "interpolate", "denoise"):
            if step := getattr(self, role):
                names.append(f"{role} by {'splitting' if isinstance(step.solver, Stage) else 'MAP-EM'}")
                names += [f"{role} by groups of patches"] * bool(step.refinements)
        return names


def paper_kernel(kernel: Float[AnyArray, "*k"]) -> Float[AnyArray, "5 5"]:
    """The kernel on the paper's 5x5 support; NaN if a traced one does not fit."""
    cut = square_kernel(kernel, presets.PAPER_KERNEL_RADIUS)
    fits = abs(cut).sum() >= (1 - _MOST_CUT) * abs(kernel).sum()
    if not (isinstance(fits, jax.core.Tracer) or fits):
        raise ValueError(
            "the paper's deblurring needs a kernel that fits 5x5, and this one does not; "
            "the default preset, 'balanced', takes any size"
        )
    return cut / namespace(cut).where(fits, cut.sum(), np.nan)


def bind(
    recipe: Recipe,
    given: Mixture | None,
    options: Options,
    voxels: Voxels | None,
    channels: int,
    pattern: Bool[AnyArray, "*_ C"] | None,
) -> Step:
    """The recipe with patches that fit the tile, and with the caller's mixture or a synthetic one."""
    solver, refinements = recipe.solver, recipe.refinements
    patch = per_axis(recipe.patch_size)
    if voxels:
        period = (1, 1, 1) if pattern is None else pattern.shape[:-1]
        patch = voxels.patch(recipe.patch_size, period)
        refinements = tuple(_groups_in(voxels, stage, period) for stage in refinements)
    if given is not None:
        initial = given
        if (values := initial.means.shape[1]) != channels * math.prod(patch):
            patch = patch_shape(values, channels, len(patch))
    else:
        directions = recipe.directions if options.directions is None else options.directions
        padded, spacing = max(options.padded_directions, directions), voxels.steps if voxels else None
        initial = _initial(recipe.start, patch, directions, padded, spacing)
    if isinstance(solver, Stage):
        solver = solver.changed(patch=patch, stride=min(solver.settings.stride, max(patch) // 2 + 1))
    else:
        solver = dataclasses.replace(solver, patch=patch, max_observed=_most_observed(patch, pattern))
    return Step(initial, solver, refinements, given is not None)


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
def _initial(start: Start, patch: Sides, directions: int, padded: int, spacing: Spacing) -> Mixture:
    """Equally likely Gaussians of zero mean, padded with copies of weight 0 as for `padded` directions."""
    covariances = start.covariances(patch, directions, spacing)
    index = np.arange(len(start.covariances(patch, padded, spacing) if padded > directions else covariances))
    weights = (index < len(covariances)) / len(covariances)
    return Mixture._make(
        (np.zeros((len(index), math.prod(patch))), covariances[index % len(covariances)], weights)
    )
