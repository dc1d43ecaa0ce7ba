"""Every tuned constant on the solvers' scale of 0 to 255.

They were chosen on crops of BSDS and McMaster images, scikit-image's samples, one synthetic cloth, and noisy
crops of SIDD and CC60, and simulated volumes; none of those is among the images that results are
reported on.
`Splitting`, `Refinement` and `MapEM` say what each field trades.
"""

import functools
import math
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Float

from plejax.functional.recipes import Recipe, Recipes, Stage, Trial
from plejax.solvers import MapEM, Refinement, Splitting
from plejax.spec.preset import Preset

# Less noise than this counts as none: float32 cannot factor covariances whose floor is so low.
NEGLIGIBLE_SIGMA = 0.05
# Less estimated noise than this, in whole numbers, is taken for their rounding, which alone is 0.29.
ROUNDING_SIGMA = 0.45
# The noise that exact MAP-EM assumes at least: more is smoother, less rings around outliers.
EXACT_SIGMA = 2.0
# The noise that deblurring assumes at least: less is sharper, until an inexact kernel makes it ring.
LEAST_BLUR_SIGMA = 0.4
# Noise on known pixels raises a mask's noise levels by this share of sigma, in quadrature.
MASK_NOISE = 0.8
# A noisy known pixel and its estimate from the neighbours count equally at this sigma.
FILL_ERROR = 3.0
# With this share of a noisy tile known, the denoising recipe beats the one for masks.
MOSTLY_KNOWN = 0.7
# Effort on the smooth start where this share is known, and elsewhere: patches forget it except in gaps.
DENSE, DENSE_FILL, SPARSE_FILL = 0.25, 2, 10
# A spectrum counts as at least this share of its mean: lower trusts the frequencies that noise spares.
LEAST_POWER = 0.15
# The level is read off the image blurred to this width: wider is surer, narrower follows edges.
PILOT_WIDTH = 2.5
# The width over which the mean of the data is kept.
FLUX_WIDTH = 16.0
# The share of the lowest frequencies that is taken from a smaller copy, and how far up its own that reaches.
COARSE_SHARE, COARSE_REACH = 0.8, 0.65
# Channels are solved apart if those with this many times the noise's detail have no correlation whose least
# eigenvalue is under the second.
CLEAR_DETAIL, UNRELATED = 4.0, 0.55
# A JPEG's coefficient may move by this share of its step and, in quadrature, this many times other noise.
JPEG_REACH, JPEG_NOISE_REACH = 0.36, 4.0
# Ringing is measured as noise of up to this share of `jpeg_sigma`, which is taken off what was found.
RINGING = 0.35
# Where compression has this share of that reach, the recipe for it beats the one for noise.
MOSTLY_COMPRESSION = 0.2
# Before a blur is undone, blocks are removed at this strength: more is cleaner, less leaves more to sharpen.
EARLY_DEBLOCKING = 0.6
# What that pass leaves of the compression's sigma, and of other noise's, whose estimate held some of it.
COMPRESSION_LEFT, NOISE_LEFT = 0.22, 0.8
# Correlated noise of less than this sigma is left to a picture that is zoomed under a blur: the texture of
# clean shrunk pictures measures up to 9.8.
FAINT_GRAIN = 10.0
# The initial mixture's colour differences: when they cannot be measured, and at least.
USUAL_CHROMA, LEAST_CHROMA = 0.1, 0.02
# The noise that a blurred zoom assumes at least, as its blur and aliasing are never known exactly.
LEAST_ZOOM_SIGMA = 1.0
# The data step of a volume's blur treats no frequency as weaker than this: lower reaches finer detail
# sooner, and the borders later.
LEAST_GAIN = 3e-3
# Steps of back-projection before that: more settles the borders, and lets noise into the start.
START_STEPS = 40
# What a 3-D kernel's error adds to an estimated noise, in quadrature: less is sharper, until streaks appear.
KERNEL_ERROR = 2.5
# A sharp photograph fits as a blur of about this width, which is taken off in quadrature.
SHARP_WIDTH = 0.5
# What is left is scaled by this: too wide a kernel rings, while too narrow a one only leaves some blur.
BLUR_CAUTION = 0.95
# Below this fitted width a picture counts as sharp: lower finds milder blurs, and sharpens soft pictures.
LEAST_BLUR_WIDTH = 0.7
# The paper's own: its sigma where there is no noise, the same for deblurring, and its kernels' radius.
PRINTED_SIGMA, PRINTED_BLUR_SIGMA, PRINTED_RADIUS = 3.0, 1.0, 2
# The sides of the largest patch, and of the smallest tile, whose half still holds one.
LARGEST_PATCH, SMALLEST_TILE = 20, 48


def smallest_tile(shape: tuple[int, ...]) -> list[int]:
    """The sides to which a small image is mirrored. A volume may stay thin along one axis."""
    if len(shape) == 2:
        return [SMALLEST_TILE] * 2
    return [1 if axis == np.argmin(shape) else 20 for axis in range(len(shape))]


def printed(colour: bool, known: float) -> Recipe:
    """The paper's recipe. It has small patches with 30 % of the pixels known, and large ones with 20 %."""
    return Recipe(6 if colour else 12 if known < 0.25 else 8, 18, MapEM())


def coarse_side(side: int) -> int:
    """What a tile is shrunk to for its coarse scale: if it can be, a tile size that is compiled anyway."""
    return 96 if 96 < side <= 270 else side // 2 if side <= 96 else side * 3 // 8


def jpeg_sigma(steps: Float[np.ndarray, "C 8 8"]) -> Float[np.ndarray, " C"]:
    """The white noise that stands for a table's blocks and ringing: a power of its lowest nine steps.

    The form is from Foi, Katkovnik and Egiazarian (2007).
    """
    return 2.3 * np.sqrt(steps[:, :3, :3].mean(axis=(1, 2)) - 0.9)


def zoom_noise(factor: int) -> float:
    """Raises a blurred zoom's noise levels, in quadrature, for the detail that factors above 2 lose."""
    return 9.0 * math.sqrt(max(factor - 2, 0)) * factor / 3


def _in_proportion(first: float, last: float) -> dict[float, tuple[float, float]]:
    return {sigma: (first * sigma, last * sigma) for sigma in (0.0, 1e6)}


# Every optional part of the loops, switched off. A stage names only those that earn something.
_OFF: dict[str, Any] = {
    "momentum": 0.0,
    "select_from": 1.0,
    "learn_from": 0.0,
    "window": math.inf,
    "trust": 0.0,
}
_mixture = functools.partial(Splitting, adaptation=0.0, emphasis=0.0, selection_noise=1.0, **_OFF)
_groups = functools.partial(Refinement, **_OFF)

# Masks. The fewer pixels are known, the higher the noise levels: they set how far an estimate can move.
_MASK = Stage(Splitting(), {0.05: (45, 9), 0.2: (27, 4.8), 0.3: (21, 3.7), 0.5: (15, 2.6), 0.8: (11, 1.9)})
_MASK_COLOUR = Stage(
    _mixture(
        stride=2,
        symmetric=True,
        feedback=1.45,
        momentum=0.56,
        selection_noise=1.5,
        select_from=2.0,
        learn_from=0.2,
        floor=0.035,
        shrinkage=18.0,
        window=2.5,
        trust=1.07,
        adaptation=0.31,
        emphasis=-0.4,
    ),
    {0.05: (36, 8.2), 0.2: (17.4, 4.3), 0.3: (13.4, 2.8), 0.5: (9.2, 1.56), 0.8: (6.2, 0.97)},
)
# With few steps, a large multiplier step that is soon forgotten gets furthest.
_MASK_FAST = Stage(
    _mixture(
        rounds=3,
        feedback=1.6,
        memory=0.72,
        momentum=0.6,
        selection_noise=1.1,
        select_from=1.4,
        learn_from=0.2,
        shrinkage=45.0,
        window=1.7,
        emphasis=0.5,
        trust=0.4,
    ),
    {0.05: (40, 20), 0.2: (21, 13), 0.5: (11.7, 9), 0.8: (8.6, 7.4)},
)
_MASK_GROUPS = Stage(
    _groups(
        rounds=9,
        steps=4,
        stride=7,
        feedback=1.6,
        momentum=0.75,
        select_from=0.2,
        learn_from=0.1,
        floor=0.01,
        trust=2.0,
        window=2.0,
    ),
    {0.05: (14, 13), 0.2: (9.2, 9.2), 0.5: (6.4, 7), 0.8: (5.3, 6.1)},
)
_MASK_COLOUR_GROUPS = Stage(
    replace(
        _MASK_GROUPS.settings,
        rounds=6,
        patch_size=5,
        stride=5,
        group_size=64,
        learn_from=0.0,
        floor=0.0045,
        trust=1.0,
        window=1.7,
        blend=0.2,
    ),
    {0.05: (16, 16), 0.2: (10.3, 11.7), 0.5: (6.2, 6.5), 0.8: (4.7, 4.8)},
)
_MASK_COLOUR_ACROSS = Stage(
    replace(_MASK_COLOUR_GROUPS.settings, rounds=2, patch_size=6, group_size=24, across=True, blend=0.6),
    {0.05: (9, 9), 0.2: (5.9, 6.2), 0.5: (3.5, 3.5), 0.8: (2.7, 2.6)},
)

# Periodic masks. Learning from one's own aliases does harm, so it is brief and strongly shrunk.
_PERIODIC = MapEM(
    iterations=2,
    rule="marginal",
    centred=True,
    learn_from_average=True,
    epsilon=6.0,
    shrinkage=500.0,
    window=2.5,
)
_PERIODIC_GROUPS = Stage(
    _groups(
        rounds=2,
        steps=3,
        stride=5,
        group_size=24,
        across=True,
        feedback=1.6,
        momentum=0.9,
        select_from=0.75,
        floor=0.01,
        trust=1.0,
        window=2.0,
        blend=0.15,
    ),
    {0.0: (6.7, 8)},
)
_PERIODIC_SMALL_GROUPS = _PERIODIC_GROUPS.changed(patch_size=6, group_size=40, across=False, blend=0.5)
# In gray, and in a mosaic, it pays to learn a little more and to count sure values most.
_WEIGHTED = replace(_PERIODIC, epsilon=1.5, shrinkage=140.0, window=1.5, trust=0.93)
_GRAY_PERIODIC_GROUPS = (
    Stage(
        replace(
            _PERIODIC_GROUPS.settings,
            stride=4,
            momentum=1.0,
            floor=0.001,
            trust=0.0,
            centring=1.0,
            blend=0.35,
        ),
        {0.0: (10.6, 8.7)},
    ),
    Stage(
        replace(
            _PERIODIC_SMALL_GROUPS.settings,
            momentum=0.66,
            feedback=2.2,
            floor=0.0007,
            trust=1.5,
            centring=0.43,
            ranking=0.34,
            blend=0.24,
        ),
        {0.0: (7.0, 5.3)},
    ),
)
# A mosaic hides far less than a zoom's grid does, so its mixture can learn freely.
_MOSAIC = replace(_PERIODIC, epsilon=0.7, shrinkage=35.0, window=math.inf, trust=2.1)
_MOSAIC_GROUPS = Stage(
    replace(
        _PERIODIC_GROUPS.settings,
        momentum=0.58,
        feedback=2.5,
        floor=0.002,
        window=1.44,
        trust=1.4,
        centring=1.0,
        ranking=0.75,
        blend=0.4,
    ),
    {0.0: (9.1, 6.9)},
)
_MOSAIC_SMALL_GROUPS = Stage(
    replace(
        _PERIODIC_SMALL_GROUPS.settings,
        patch_size=5,
        momentum=0.7,
        feedback=2.1,
        floor=0.08,
        window=math.inf,
        trust=0.7,
        blend=0.0,
    ),
    {0.0: (9.0, 5.4)},
)

# Noise. Covariances are learned from the denoised image, and a little of the data is put back each round.
_NOISE = Stage(
    _mixture(
        rounds=3,
        steps=1,
        coupling=0.01,
        feedback=0.0,
        selection_noise=0.7,
        select_from=0.6,
        learn_from=0.1,
        floor=0.002,
        shrinkage=5.0,
        trust=1.3,
        window=2.5,
    ),
    _in_proportion(1, 1),
)
_NOISE_GROUPS = Stage(
    _groups(
        rounds=3,
        steps=1,
        stride=8,
        radius=10,
        group_size=32,
        across=True,
        coupling=0.34,
        feedback=0.0,
        floor=0.002,
        trust=1.0,
        window=8.0,
    ),
    _in_proportion(0.55, 0.385),
)
_NOISE_DENSE_GROUPS = Stage(
    replace(
        _NOISE_GROUPS.settings, rounds=4, stride=4, radius=16, momentum=0.1, select_from=0.6, learn_from=0.04
    ),
    _in_proportion(0.35, 0.385),
)


# Groups of the noisy patches themselves, whose weak directions are dropped as in WNNM (Gu et al. 2014).
_LOW_RANK = Stage(
    _groups(
        rounds=4,
        steps=1,
        patch_size=7,
        stride=6,
        radius=24,
        group_size=64,
        coupling=0.69,
        feedback=0.0,
        momentum=0.36,
        floor=0.0,
        select_from=0.7,
        learn_from=0.955,
        sharpening=0.78,
        centring=0.16,
        trust=0.97,
        ranking=0.1,
    ),
    _in_proportion(0.594, 0.262),
)
_RIDGE = Stage(
    _groups(
        rounds=4,
        steps=1,
        patch_size=6,
        stride=5,
        radius=24,
        group_size=32,
        across=True,
        coupling=0.94,
        feedback=0.0,
        momentum=0.24,
        floor=0.0,
        select_from=0.3,
        learn_from=0.046,
        sharpening=0.26,
        centring=0.54,
        trust=0.78,
        ranking=0.77,
        window=1.94,
        adaptation=0.35,
        blend=0.24,
    ),
    _in_proportion(1.0, 0.37),
)
_NOISE_START = Stage(
    replace(_NOISE.settings, symmetric=True, window=1.7, trust=0.88, shrinkage=3.2),
    _in_proportion(0.85, 0.91),
)
_WHITENED = _NOISE.changed(selection_noise=0.9, learn_from=0.0, shrinkage=30.0, trust=0.0)
_WHITENED_GROUPS = Stage(replace(_NOISE_GROUPS.settings, coupling=0.48), _in_proportion(0.55, 0.33))
# A last round across pixels sees the ties between channels, which rounds across patches do not.
_WHITENED_COLOUR_GROUPS = (
    _WHITENED_GROUPS.changed(stride=5, radius=16, group_size=48, blend=0.2),
    Stage(
        replace(
            _WHITENED_GROUPS.settings,
            rounds=1,
            patch_size=5,
            stride=5,
            radius=16,
            group_size=96,
            across=False,
            coupling=0.01,
            blend=0.6,
        ),
        _in_proportion(1, 1),
    ),
)
# The weights of principal spectra have little noise for their detail, so only small patches help.
_SPECTRA = Recipe(
    4,
    16,
    _WHITENED,
    (
        _WHITENED_GROUPS.changed(patch_size=5, stride=4, group_size=24),
        _WHITENED_COLOUR_GROUPS[1].changed(patch_size=3, stride=3, blend=0.4),
    ),
)
# Small groups follow fine detail and large ones texture; half of each beats either.
_NOISE_SMALL_GROUPS = _NOISE_DENSE_GROUPS.changed(rounds=2, patch_size=6, group_size=24, blend=0.5)


def _deblocking(*rounds: tuple[float, int, int]) -> tuple[Stage[Refinement], ...]:
    """Rounds of (share of sigma, patch size, stride), each of which starts from the last one alone."""
    return tuple(
        Stage(
            replace(_NOISE_GROUPS.settings, rounds=1, patch_size=size, stride=stride, group_size=4 * size),
            _in_proportion(share, share),
        )
        for share, size, stride in rounds
    )


# Compression. No stride is 8, which would meet every block in the same place.
_DEBLOCKING = _deblocking((0.7, 8, 7), (0.56, 6, 5), (0.42, 8, 7), (0.35, 6, 5))
_DENSE_DEBLOCKING = _deblocking((0.7, 8, 5), (0.56, 6, 3), (0.42, 8, 5), (0.35, 6, 3), (0.25, 8, 5))

# Blur. A higher level lets the data step bring back more detail, and more noise with it.
_BLUR = Stage(
    _mixture(
        rounds=5,
        coupling=0.4,
        feedback=1.6,
        memory=0.88,
        select_from=0.75,
        learn_from=-0.25,
        floor=0.005,
        trust=1.0,
        shrinkage=36.0,
        window=2.5,
    ),
    {1.0: (14, 12), 2.5: (18, 10), 5.0: (22.6, 7.4), 10.0: (29, 10), 50.0: (80, 40), 500.0: (800, 400)},
)
_BLUR_GROUPS = Stage(
    _groups(
        rounds=2,
        stride=6,
        group_size=32,
        across=True,
        coupling=0.5,
        feedback=1.3,
        memory=0.88,
        momentum=0.95,
        floor=0.002,
        trust=1.5,
    ),
    {1.0: (8.8, 8.6), 5.0: (12.2, 13.5), 10.0: (14, 16), 50.0: (40, 40), 500.0: (400, 400)},
)
_BLURRED_ZOOM = Stage(
    replace(
        _BLUR.settings,
        coupling=0.08,
        feedback=1.3,
        memory=0.96,
        momentum=0.65,
        selection_noise=1.5,
        select_from=0.6,
        learn_from=-0.1,
        trust=2.0,
        window=2.3,
    ),
    # So weak a coupling holds the data step only at a low level, which real noise therefore ends on.
    {1.0: (15, 7.3), 2.0: (17, 7.3), 5.0: (15, 1.5), 50.0: (50, 4), 500.0: (500, 40)},
)
# A shrunk picture has little to teach a mixture, so this one hardly leaves its start.
_BEST_ZOOM = Stage(
    replace(
        _BLURRED_ZOOM.settings,
        stride=2,
        symmetric=True,
        coupling=0.15,
        feedback=1.65,
        momentum=0.7,
        memory=1.0,
        learn_from=-0.15,
        floor=0.003,
        shrinkage=1000.0,
        window=1.6,
    ),
    {1.0: (25, 6), 5.0: (22, 11), 50.0: (80, 35), 500.0: (800, 350)},
)
_ZOOM_GROUPS = Stage(
    replace(
        _BLUR_GROUPS.settings,
        rounds=4,
        patch_size=6,
        stride=4,
        group_size=24,
        radius=16,
        feedback=1.75,
        momentum=1.1,
        memory=1.0,
        select_from=0.3,
        floor=0.05,
        window=3.0,
        blend=0.1,
    ),
    _BLUR_GROUPS.levels | {1.0: (11, 7), 5.0: (9, 12)},
)


def _fast(colour: bool) -> Recipes:
    return Recipes(
        mask=Recipe(6, 8, _MASK_FAST),
        periodic=Recipe(6, 16, replace(_PERIODIC, iterations=1)),
        mosaic=Recipe(6, 16, replace(_PERIODIC, iterations=1)),
        noise=Recipe(6, 8, _NOISE.changed(rounds=2), (_NOISE_GROUPS.changed(rounds=1, select_from=0.6),)),
        whitened=Recipe(6, 8, _NOISE.changed(rounds=2), (_WHITENED_GROUPS.changed(rounds=1),)),
        spectra=replace(_SPECTRA, refinements=_SPECTRA.refinements[:1]),
        compressed=Recipe(6, 8, _NOISE.changed(rounds=2), _DEBLOCKING[:2]),
        blur=Recipe(6, 8, _BLUR.changed(rounds=4)),
        blurred_zoom=Recipe(6, 8, _BLURRED_ZOOM.changed(rounds=3)),
    )


def _balanced(colour: bool) -> Recipes:
    size = 6 if colour else 8
    return Recipes(
        mask=Recipe(size, 16, _MASK_COLOUR if colour else _MASK.changed(symmetric=True)),
        periodic=Recipe(size, 16, _PERIODIC if colour else _WEIGHTED, (_PERIODIC_GROUPS,)),
        mosaic=Recipe(6, 16, _WEIGHTED, (_PERIODIC_GROUPS,)),
        noise=Recipe(6, 16, _NOISE, (_NOISE_GROUPS.changed(select_from=0.6, blend=0.15),)),
        whitened=Recipe(6, 16, _WHITENED if colour else _NOISE, (_WHITENED_GROUPS,)),
        spectra=_SPECTRA,
        compressed=Recipe(6, 16, _NOISE.changed(selection_noise=1.0), _DEBLOCKING),
        blur=Recipe(size, 16, _BLUR, (_BLUR_GROUPS,)),
        blurred_zoom=Recipe(size, 16, _BLURRED_ZOOM),
    )


def _best(colour: bool) -> Recipes:
    size = 6 if colour else 8
    noise = Recipe(6, 16, _NOISE.changed(stride=2), (_NOISE_DENSE_GROUPS, _NOISE_SMALL_GROUPS))
    return Recipes(
        mask=Recipe(6, 16, _MASK_COLOUR.changed(rounds=14), (_MASK_COLOUR_GROUPS, _MASK_COLOUR_ACROSS))
        if colour
        else Recipe(8, 16, _MASK.changed(rounds=16), (_MASK_GROUPS,), stripes=(0.2, 0.33)),
        periodic=Recipe(6, 32, _PERIODIC, (_PERIODIC_GROUPS.changed(stride=4), _PERIODIC_SMALL_GROUPS))
        if colour
        else Recipe(8, 32, _WEIGHTED, _GRAY_PERIODIC_GROUPS),
        mosaic=Recipe(6, 16, replace(_MOSAIC, iterations=4), (_MOSAIC_GROUPS, _MOSAIC_SMALL_GROUPS)),
        noise=Recipe(
            6, 16, _NOISE_START, (_LOW_RANK.changed(patch_size=4, stride=4) if colour else _LOW_RANK, _RIDGE)
        ),
        whitened=Recipe(8, 16, _WHITENED.changed(stride=2), _WHITENED_COLOUR_GROUPS) if colour else noise,
        spectra=replace(_SPECTRA, solver=_WHITENED.changed(stride=1)),
        compressed=Recipe(6, 16, _NOISE.changed(stride=2, selection_noise=1.0), _DENSE_DEBLOCKING),
        blur=Recipe(size, 16, _BLUR.changed(stride=2), (_BLUR_GROUPS.changed(stride=4, radius=16),)),
        blurred_zoom=Recipe(size, 16, _BEST_ZOOM, (_ZOOM_GROUPS,)),
    )


# Volumes. A size is the side of a cube, which `Voxels` fits to the volume.
def _in_volume(stage: Stage, first: float = 1.0, last: float = 1.0, **changes: Any) -> Stage:
    """A picture's stage, with its first and last noise levels scaled and some settings replaced."""
    levels = {key: (first * pair[0], last * pair[1]) for key, pair in stage.levels.items()}
    cubes = (
        {"patch_size": 4, "stride": 3, "radius": 5}
        if isinstance(stage.settings, Refinement)
        else {"stride": 2}
    )
    return Stage(stage.settings, levels).changed(**cubes | changes)


_VOLUME_MASK = _in_volume(_MASK, 0.7, 0.6, adaptation=0.0, window=1.5, learn_from=0.2)
_VOLUME_MASK_GROUPS = _in_volume(_PERIODIC_GROUPS, 0.7, 0.42, rounds=3, blend=0.0)
_VOLUME_PERIODIC_GROUPS = _in_volume(_PERIODIC_GROUPS, rounds=3, trust=0.0, blend=0.0)
_VOLUME_NOISE = _in_volume(_NOISE, 0.9, 0.9)
_VOLUME_NOISE_GROUPS = _in_volume(_WHITENED_GROUPS, rounds=4, stride=4, radius=4, select_from=0.0, window=1.3)
# A microscope's kernel hides whole cones of frequencies, which take many steps with momentum to fill.
_VOLUME_BLUR = _in_volume(
    _BLUR,
    2.25,
    1.5,
    rounds=8,
    steps=3,
    stride=3,
    data_iterations=4,
    coupling=0.3,
    momentum=0.7,
    memory=1.0,
    feedback=1.0,
    shrinkage=5.0,
)
_VOLUME_BLUR_GROUPS = _in_volume(_BLUR_GROUPS, 1.5, 1.5, stride=4, data_iterations=4)


def _fast_volume(recipe: Recipe) -> Recipe:
    solver, (groups,) = recipe.solver, recipe.refinements
    if isinstance(solver, Stage):
        solver = solver.changed(rounds=solver.settings.rounds // 2 + 1, stride=3)
    else:
        solver = replace(solver, iterations=1)
    return replace(recipe, solver=solver, refinements=(groups.changed(rounds=1, stride=4, radius=4),))


def _best_volume(recipe: Recipe) -> Recipe:
    solver, (groups,) = recipe.solver, recipe.refinements
    wide = groups.changed(rounds=groups.settings.rounds + 2, radius=7, group_size=40)
    small = groups.changed(rounds=2, patch_size=3, stride=2, group_size=16, blend=0.6)
    solver = solver.changed(stride=2) if isinstance(solver, Stage) else solver
    return Recipe(recipe.patch_size, 24, solver, (wide, small))


def _for_volumes(name: str) -> Recipes:
    mask = Recipe(4, 13, _VOLUME_MASK, (_VOLUME_MASK_GROUPS,))
    periodic = Recipe(5, 13, _PERIODIC, (_VOLUME_PERIODIC_GROUPS,))
    noise = Recipe(4, 13, _VOLUME_NOISE, (_VOLUME_NOISE_GROUPS,))
    blur = Recipe(4, 13, _VOLUME_BLUR, (_VOLUME_BLUR_GROUPS,))
    if name == "fast":
        mask, periodic, noise, blur = map(_fast_volume, (mask, periodic, noise, blur))
    elif name == "best":
        mask, periodic, blur = map(_best_volume, (mask, periodic, blur))
        noise = Recipe(
            4, 24, _VOLUME_NOISE, (_VOLUME_NOISE_GROUPS.changed(stride=3, radius=6, group_size=48),)
        )
    return Recipes(mask, periodic, periodic, noise, noise, noise, noise, blur, blur)


def recipes(preset: Preset, colour: bool, volume: bool = False) -> Recipes:
    """The recipes of any preset but the paper's."""
    if isinstance(preset, Trial):
        return Recipes._make([preset.recipe] * len(Recipes._fields))
    return _named(preset, colour, volume)


@functools.lru_cache(64)
def _named(preset: Preset, colour: bool, volume: bool) -> Recipes:
    for_pictures = {"fast": _fast, "balanced": _balanced, "best": _best}[preset.name]
    named = _for_volumes(preset.name) if volume else for_pictures(colour)
    return Recipes._make(
        recipe.adjusted(preset.patch_size, preset.epsilon, preset.iterations) for recipe in named
    )
