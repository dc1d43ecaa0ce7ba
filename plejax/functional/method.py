"""The description of how a tile is restored, which is chosen on the host and passed to the solvers as data.

Numbers and initial mixtures are pytree leaves, so tiles that differ only in those share a compiled program
and can be batched.
"""

import dataclasses
import functools
import math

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
from plejax.functional.scales import Scales
from plejax.functional.starts import Sides, Spacing, Start
from plejax.functional.voxels import Voxels
from plejax.solvers import MapEM, Refinement, Splitting
from plejax.spec.axes import per_axis

# The largest share of a kernel's weight that may be lost by cutting it to the paper's 5x5. It admits the
# Gaussian of width 1 that the paper zooms with, which loses 2 %.
_MAX_CUT_WEIGHT = 0.025


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Step:
    """A recipe that is ready to run: an initial mixture, a solver, and the refinements that follow it."""

    initial: Mixture
    solver: Stage[Splitting] | MapEM
    refinements: tuple[Stage[Refinement], ...] = ()
    given: bool = static(False)
    """Whether `initial` is the caller's. If not, it is a gray mixture that is extended to the tile's channels
    when the step runs."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Method:
    """The steps that restore a tile. Those that are not None run in the order of these fields."""

    paper: Step | None = None
    """The paper's algorithm, which is then the only step."""
    positions: Mixture | None = None
    """The initial mixture of the second layer of the paper's deblurring, which models the positions of
    edges."""
    floor: float = 0.0
    """In the paper's deblurring, this many times sigma^2 is added to the diagonal of both layers' initial
    covariances."""
    deblur: Step | None = None
    """Undoes a blur, with or without a zoom. It is then the only step."""
    merge: Step | None = None
    """Fits the samples of several frames. It is then the only step."""
    fill: Step | None = None
    """Fills the missing pixels that follow no pattern."""
    interpolate: Step | None = None
    """Fills the pixels that a periodic mask leaves out."""
    demosaic: Step | None = None
    """In place of `interpolate`, fills a mosaic's missing colours and removes its noise."""
    denoise: Step | None = None
    scales: Scales = dataclasses.field(default_factory=Scales)
    """The parts in which `denoise` runs under a noise model."""
    compressed: bool = static(False)
    """Whether `denoise` limits its estimate to a JPEG's quantisation bounds after every stage."""
    exact: bool = static(False)
    """Whether `merge` ends with a data step. Under a blur, that would only bring back noise."""
    tentative: bool = static(False)
    """Whether `denoise` runs only if a traced mask turns out to leave most pixels known."""
    full_output: bool = static(False)
    """Whether the caller wants the learned mixture, which must then be mapped back from the whitened
    domain."""

    def names(self) -> list[str]:
        """The steps in words, for `Restoration.steps`."""
        if self.paper:
            return ["MAP-EM" if self.positions is None else "hierarchical MAP-EM"]
        names = []
        for role in ("deblur", "merge", "fill", "interpolate", "demosaic", "denoise"):
            if step := getattr(self, role):
                names.append(f"{role} by {'splitting' if isinstance(step.solver, Stage) else 'MAP-EM'}")
                names += [f"{role} by groups of patches"] * bool(step.refinements)
        return names


def paper_kernel(kernel: Float[AnyArray, "*k"]) -> Float[AnyArray, "5 5"]:
    """The kernel cut to the paper's 5x5 support, and scaled to sum to 1.

    A kernel that does not fit raises ValueError, or becomes NaN if it is traced.
    """
    cut = square_kernel(kernel, presets.PAPER_KERNEL_RADIUS)
    fits = abs(cut).sum() >= (1 - _MAX_CUT_WEIGHT) * abs(kernel).sum()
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
    """Turn a recipe into a step, by choosing its patch shape and its initial mixture.

    The mixture is `given` if that is not None, and then sets the patch's size; otherwise it is the recipe's
    synthetic one. For a volume, `voxels` adapts the patches to the tile.
    """
    solver, refinements = recipe.solver, recipe.refinements
    patch = per_axis(recipe.patch_size)
    if voxels:
        period = (1, 1, 1) if pattern is None else pattern.shape[:-1]
        patch = voxels.patch(recipe.patch_size, period)
        refinements = tuple(_refinement_for_volume(voxels, stage, period) for stage in refinements)
    if given is not None:
        initial = given
        if (values := initial.means.shape[1]) != channels * math.prod(patch):
            patch = patch_shape(values, channels, len(patch))
    else:
        directions = recipe.directions if options.directions is None else options.directions
        padded, spacing = max(options.padded_directions, directions), voxels.steps if voxels else None
        initial = _initial_mixture(recipe.start, patch, directions, padded, spacing)
    if isinstance(solver, Stage):
        solver = solver.changed(patch=patch, stride=min(solver.settings.stride, max(patch) // 2 + 1))
    else:
        solver = dataclasses.replace(solver, patch=patch, max_observed=_max_observed(patch, pattern))
    return Step(initial, solver, refinements, given is not None)


def _max_observed(patch: Sides, pattern: Bool[AnyArray, "*_ C"] | None) -> int | None:
    """The largest number of known values in any patch under the pattern; None if it is absent or traced."""
    if not isinstance(pattern, np.ndarray):
        return None
    box = [range(sum(sides)) for sides in zip(patch, pattern.shape, strict=False)]
    return most_observed(repeat_pattern(pattern, box), patch)


def _refinement_for_volume(voxels: Voxels, stage: Stage[Refinement], period: Sides) -> Stage[Refinement]:
    """The refinement stage with its patch, stride and search radius adapted to a volume's tile."""
    side, stride = max(per_axis(stage.settings.patch_size)), stage.settings.stride
    patch = voxels.patch(side, period)
    # A thin volume has few slices to search for similar patches, so the search window is made wider.
    radius = stage.settings.radius * (2 if min(voxels.shape) < 2 * side else 1)
    return stage.changed(patch_size=patch, stride=max(stride * max(patch) // side, 1), radius=radius)


@functools.lru_cache(32)
def _initial_mixture(start: Start, patch: Sides, directions: int, padded: int, spacing: Spacing) -> Mixture:
    """The synthetic mixture: equally likely Gaussians of zero mean.

    Copies of weight 0 pad it to the size that `padded` directions would give, so that calls with different
    numbers of directions share a compiled program.
    """
    covariances = start.covariances(patch, directions, spacing)
    index = np.arange(len(start.covariances(patch, padded, spacing) if padded > directions else covariances))
    weights = (index < len(covariances)) / len(covariances)
    return Mixture._make(
        (np.zeros((len(index), math.prod(patch))), covariances[index % len(covariances)], weights)
    )
