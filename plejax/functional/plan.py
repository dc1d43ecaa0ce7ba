"""The planner, which turns a `Damage` and the options into what the solvers run on a tile.

The tasks on NumPy and Dask arrays, the sweeps and `plejax.functional` all plan here, in four steps:

1. `with_strength` scales the noise to the amount that is to be removed.
2. `passes` splits off any noise that has to be removed in a pass of its own.
3. `plan` groups the channels, and converts each group's damage to the solvers' scale.
4. `Plan.method` chooses the recipes for a tile, given how much of it is known.

The callers differ only in what they know. `plejax.pipeline` has concrete arrays, which it measures and cuts
into tiles. In `plejax.functional` the arrays may be traced, so that their values cannot guide the plan.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from plejax.core import Mixture
from plejax.core.linalg import AnyArray, namespace
from plejax.core.patterns import grid_pattern, repeat_pattern
from plejax.core.varying import KernelGrid
from plejax.functional import mixtures, presets
from plejax.functional.method import Method, Step, bind
from plejax.functional.noise import SolverNoise, noise_per_channel, solver_noise
from plejax.functional.observation import Box, Degradation
from plejax.functional.options import Options
from plejax.functional.recipes import Recipe, Recipes
from plejax.functional.scales import Colours, Scales
from plejax.functional.starts import Edges, Positions
from plejax.functional.voxels import Voxels
from plejax.spec.checks import number
from plejax.spec.damage import Damage, is_noisy, is_subsampled
from plejax.spec.noise import for_image, scaled, select

# The most channels that are solved together, since the cost of a patch grows with the square of their number.
# An image with more is solved three channels at a time.
MAX_JOINT_CHANNELS = 4


def with_strength(damage: Damage, options: Options, shape: tuple[int, ...]) -> Damage:
    """The damage with its noise multiplied by `options.strength`, in a form that the preset accepts.

    A `Noise` is adapted to an image of this `shape`. For a preset without noise models it becomes a plain
    sigma, or raises ValueError if it is not uniform white noise.
    """
    if damage.noise is None:
        return replace(damage, sigma=options.strength * damage.sigma) if is_noisy(damage) else damage
    noise, strength = for_image(damage.noise, shape), number("strength", options.strength)
    if noise.jpeg and len(damage.factor) > 2:
        raise ValueError("this noise holds a JPEG's tables, which fit a picture and not a volume")
    if options.rules.noise_models:
        return replace(damage, noise=scaled(noise, strength) if noise and strength else None)
    # What was only found beside the noise, a level map or a JPEG's tables, is ignored.
    has_tables = noise.jpeg is not None and noise.jpeg_shape is None
    if has_tables or len(noise.power) > 1 or np.ptp(np.concatenate([c.variances for c in noise.curves])):
        raise ValueError(
            f"the {options.preset.name} preset knows only white noise of one sigma; "
            "give that, or use another preset"
        )
    return replace(damage, noise=None, sigma=strength * float(noise.sigma()[0]))


def passes(damage: Damage) -> tuple[Damage | None, Damage]:
    """Split the damage into that of a first pass, or None if one pass suffices, and that of the main pass.

    JPEG artefacts and correlated noise belong to the input's own grid, so a first pass removes them there,
    and also fills the missing pixels. Before a zoom it removes all of a `Noise`, unless that is white and the
    zoom undoes a blur. Otherwise, before a blur is undone, it removes only a JPEG's artefacts.
    """
    if (noise := damage.noise) is None:
        return None, damage
    blurred = damage.psf is not None
    if is_subsampled(damage) and (not blurred or len(noise.power) > 1):
        first_noise, remaining_noise = noise, None
    elif blurred and noise.jpeg is not None:
        first_noise = replace(scaled(noise, 0), strength=noise.strength)
        remaining_noise = replace(
            scaled(noise, presets.NOISE_LEFT), strength=presets.COMPRESSION_LEFT * noise.strength
        )
    else:
        return None, damage
    none_missing = None if damage.missing is None else np.broadcast_to(False, damage.missing.shape)
    first = Damage(missing=damage.missing, factor=(1,) * len(damage.factor), noise=first_noise)
    return first, replace(damage, missing=none_missing, noise=remaining_noise)


class Coverage(NamedTuple):
    """How much of a tile is known."""

    gaps: bool = False
    """Whether pixels are unknown besides those that a pattern leaves out."""
    known_share: float = 1.0
    """The share of the values that are known. It is left at 1 if there are no gaps."""
    certain: bool = True
    """False if the mask is traced. It may then have gaps or not, and `known_share` is only an upper bound."""

    @classmethod
    def of(
        cls, known: Bool[np.ndarray, "*S C"], pattern: Bool[np.ndarray, "*_ C"] | None, box: Box
    ) -> "Coverage":
        """The coverage of `known`, which is the mask of this `box` of the image."""
        gaps = not (known if pattern is None else known | ~repeat_pattern(pattern, box)).all()
        return cls(gaps, float(known.mean()) if gaps else 1.0)


class Plan(NamedTuple):
    """What is undone in a group of channels that are solved together, on the solvers' scale."""

    channels: slice
    degradation: Degradation
    options: Options
    initial: Mixture | None
    """The caller's mixture on the solvers' scale, if one was given."""
    noisy: bool
    """Whether there is noise to remove."""

    def starts_from_fill(self, coverage: Coverage) -> bool:
        """Whether the unknown pixels must be filled smoothly before the solver starts."""
        periodic = self.degradation.pattern is not None
        # Under a mask that is not periodic, the paper estimates each patch from its known pixels alone.
        if self.options.rules.as_in_paper:
            return coverage.gaps and periodic
        return coverage.gaps or (periodic and self.degradation.noise is not None)

    def method(self, tile: tuple[int, ...], coverage: Coverage, colours: Colours = "unmeasured") -> Method:
        """Choose the steps for a tile of the shape `tile`.

        `colours` decides in which parts a tile is denoised under a model of noise.
        """
        degradation, volume = self.degradation, len(tile) > 2
        recipes = presets.recipes(self.options.preset, presets.layout_of(len(tile), self._channel_count))
        if self.options.rules.as_in_paper:
            return self._paper_method(recipes, coverage)
        voxels = Voxels(tile, self._output_spacing) if volume else None

        def step(recipe: Recipe) -> Step:
            return self._step(recipe, voxels)

        method = Method(full_output=self.options.full_output)
        if degradation.kernel is not None:
            return replace(
                method, deblur=step(recipes.blur if max(degradation.factor) == 1 else recipes.blurred_zoom)
            )
        if degradation.pattern is not None:
            method = replace(method, fill=step(recipes.mask) if coverage.gaps else None)
            if degradation.mosaic and self.noisy:
                return replace(method, demosaic=step(recipes.noisy_mosaic))
            return replace(
                method, interpolate=step(recipes.mosaic if degradation.mosaic else recipes.periodic)
            )
        if not self.denoises(coverage):
            return replace(method, fill=step(recipes.mask))
        method = replace(
            method, fill=step(recipes.mask) if coverage.gaps else None, tentative=not coverage.certain
        )
        if degradation.noise is None:
            return replace(method, denoise=step(recipes.noise))
        recipe, scales = self._for_noise(recipes, degradation.noise, colours, len(tile))
        compressed = degradation.noise.compressed and not self.options.spectral
        return replace(method, denoise=step(recipe), scales=scales, compressed=compressed)

    def _for_noise(
        self, recipes: Recipes, noise: SolverNoise, colours: Colours, axes: int
    ) -> tuple[Recipe, Scales]:
        """The recipe for a tile whose noise follows a model, and the parts in which it is denoised."""
        # A volume's patches average blotches out over slices.
        scales = Scales("none" if axes > 2 else "blotches")
        if self.options.spectral:
            return recipes.spectra, scales
        if noise.compressed:
            return recipes.compressed, Scales("none")
        if colours == "unrelated":
            gray = presets.recipes(self.options.preset, presets.layout_of(axes, 1))
            return gray.whitened, replace(scales, apart=True)
        in_full = self.options.rules.full_colour and not noise.is_white
        if colours == "unmeasured" or axes > 2 or self._channel_count != 3 or in_full:
            return recipes.whitened, scales
        if colours == "fine":
            return recipes.fine_colours, Scales("none")
        return recipes.coarse_colours, Scales("colours")

    def merging(self) -> Method:
        """The step for a tile of a merge."""
        recipes = presets.recipes(self.options.preset, presets.layout_of(2, self._channel_count))
        is_sharp = bool(np.max(np.asarray(self.degradation.kernel)) == 1)
        return Method(merge=self._step(recipes.frames), exact=is_sharp, full_output=self.options.full_output)

    def denoises(self, coverage: Coverage) -> bool:
        """Whether the tile ends with a denoising recipe, which needs most pixels known and no blur or zoom.

        Otherwise the recipe for the mask, the pattern or the blur removes the noise as well.
        """
        plain = self.degradation.kernel is None and self.degradation.pattern is None
        return self.noisy and plain and coverage.known_share > presets.MOSTLY_KNOWN

    def _paper_method(self, recipes: Recipes, coverage: Coverage) -> Method:
        """The paper's algorithm: MAP-EM, or its hierarchical form if there is a blur."""
        kernel, pattern = self.degradation.kernel, self.degradation.pattern
        if kernel is None:
            if pattern is None:
                return Method(paper=self._step(self._for_mask(recipes.mask, coverage)))
            nothing_missing = pattern.shape[:-1] == (1, 1)
            return Method(paper=self._step(recipes.noise if nothing_missing else recipes.periodic))
        if self.initial is not None:
            raise ValueError(
                "the paper's deblurring starts from two layers of bases, not a mixture; use another preset"
            )
        recipe = recipes.blur if max(self.degradation.factor) == 1 else recipes.blurred_zoom
        assert isinstance(recipe.start, Edges)
        # Each patch is enlarged by the border of pixels that the kernel blurs into its observed centre.
        first = replace(recipe, patch_size=recipe.patch_size + 2 * presets.PAPER_KERNEL_RADIUS)
        second = replace(first, start=Positions(recipe.start))
        return Method(paper=self._step(first), positions=self._step(second).initial, floor=recipe.start.floor)

    def _for_mask(self, recipe: Recipe, coverage: Coverage) -> Recipe:
        """The recipe with its patch size for sparse masks, if it has one and few pixels are known."""
        if recipe.sparse_patch_size and coverage.known_share < presets.PAPER_SPARSE:
            return replace(recipe, patch_size=recipe.sparse_patch_size)
        return recipe

    def _step(self, recipe: Recipe, voxels: Voxels | None = None) -> Step:
        return bind(recipe, self.initial, self.options, voxels, self._channel_count, self.degradation.pattern)

    @property
    def _channel_count(self) -> int:
        return self.channels.stop - self.channels.start

    @property
    def _output_spacing(self) -> tuple[float, ...] | None:
        """The sides of the output's voxels, if those of the input's were given."""
        spacing = self.options.spacing
        return spacing and tuple(
            side / step for side, step in zip(spacing, self.degradation.factor, strict=True)
        )


def plan(
    damage: Damage,
    options: Options,
    sides: tuple[int, ...],
    offsets: Float[np.ndarray, " C"],
    step: Any,
    variances: Float[np.ndarray, " C"] | None = None,
) -> Iterator[Plan]:
    """Yield a plan for each group of channels that is solved together.

    Args:
        damage: The damage, in the image's units.
        options: The task's options.
        sides: The image's shape, without its channels.
        offsets: For each channel, the image's value at 0 on the solvers' scale.
        step: The image's units for each unit of the solvers' scale.
        variances: The mean noise variance of each channel over the image, if it could be measured.
    """
    count, pattern = len(offsets), damage.pattern
    grid = None if damage.psf_grid is None else KernelGrid(damage.psf_grid, sides)
    if grid and options.rules.as_in_paper:
        raise ValueError("the paper's deblurring takes one kernel, not a grid; use another preset")
    # With nothing missing, the paper's algorithm gets a pattern in which every pixel is known, so that all
    # patches share their filters.
    nothing_missing = options.rules.as_in_paper and damage.missing is None
    if damage.psf is None and pattern is None and (is_subsampled(damage) or nothing_missing):
        pattern = grid_pattern(damage.factor, 1)
    for channels in _channel_groups(count, damage.psf is not None and options.rules.as_in_paper):
        model, sigma = _solver_noise(damage, channels, offsets, step, variances)
        cell, mosaic = (None, False) if pattern is None else _pattern_of_channels(pattern, channels)
        degradation = Degradation(sigma, model, damage.psf, cell, damage.factor, mosaic=mosaic, varying=grid)
        initial = options.mixture and mixtures.to_solver(
            options.mixture, offsets[channels], step, centred=not options.rules.as_in_paper
        )
        yield Plan(channels, degradation, options, initial, is_noisy(damage))


def _channel_groups(count: int, one_by_one: bool) -> list[slice]:
    """The channels that are solved together. The last group of three may overlap the one before it."""
    if one_by_one:
        return [slice(channel, channel + 1) for channel in range(count)]
    if count <= MAX_JOINT_CHANNELS:
        return [slice(0, count)]
    return [slice(min(first, count - 3), min(first + 3, count)) for first in range(0, count, 3)]


def _pattern_of_channels(
    pattern: Bool[AnyArray, "*period _"], channels: slice
) -> tuple[Bool[AnyArray, "*period C"], bool]:
    """One period of the pattern in these channels, and whether it differs between them, as a mosaic's does.

    A traced pattern with several channels is assumed to differ.
    """
    if pattern.shape[-1] == 1:
        return namespace(pattern).repeat(pattern, channels.stop - channels.start, axis=-1), False
    cell = pattern[..., channels]
    return cell, bool((cell != cell[..., :1]).any()) if isinstance(cell, np.ndarray) else cell.shape[-1] > 1


def _solver_noise(
    damage: Damage,
    channels: slice,
    offsets: Float[np.ndarray, " C"],
    step: Any,
    variances: Float[np.ndarray, " C"] | None,
) -> tuple[SolverNoise | None, Float[AnyArray, ""]]:
    """These channels' noise on the solvers' scale: its model, or None for a single sigma, and its level."""
    model, sigma = None, damage.sigma / step
    if damage.noise is not None:
        noise = select(damage.noise, list(range(channels.start, channels.stop)))
        noise = replace(noise, level_map=noise.level_map and noise.level_map.zoomed(damage.factor))
        typical = (
            np.array([c.variances.mean() for c in noise.curves]) if variances is None else variances[channels]
        )
        model, sigma = solver_noise(noise, typical, offsets[channels], number("data_range", step))
    elif np.ndim(sigma):  # A traced sigma for each channel.
        model, sigma = noise_per_channel(sigma[channels]), sigma[channels].max()
    return model, namespace(sigma).asarray(sigma, jnp.result_type(float))
