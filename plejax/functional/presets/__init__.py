"""Every tuned constant on the solvers' scale of 0 to 255.

docs/performance.md says how they were chosen, and where reported pictures played a part.
`Splitting`, `Refinement` and `MapEM` say what each field trades.
"""

import functools
import math

import numpy as np
from jaxtyping import Float

from plejax.functional.presets import table
from plejax.functional.recipes import Layout, Recipes, Trial
from plejax.spec.preset import Preset

# Less noise than this counts as none: float32 cannot factor covariances whose floor is so low.
NEGLIGIBLE_SIGMA = 0.05
# Less estimated noise than this, in whole numbers, is taken for their rounding, which alone is 0.29.
ROUNDING_SIGMA = 0.45
# The noise that exact MAP-EM assumes at least: more is smoother, less rings around outliers.
EXACT_SIGMA = 2.0
# The noise that deblurring assumes at least: less is sharper, until an inexact kernel makes it ring.
LEAST_BLUR_SIGMA = 0.4
# A noisy known pixel and its estimate from the neighbours count equally at this sigma.
FILL_ERROR = 3.0
# With this share of a noisy tile known, the denoising recipe beats the one for masks.
MOSTLY_KNOWN = 0.7
# A mask's noise levels stop rising at this density of known pixels.
LEAST_DENSITY = 0.03
# With this share of the pixels known, the patches soon forget their smooth start.
DENSE = 0.25
# The conjugate-gradient iterations that are then spent on that start.
DENSE_FILL = 2
# Those that are spent on it where fewer pixels are known.
SPARSE_FILL = 10
# A spectrum counts as at least this share of its mean: lower trusts the frequencies that noise spares.
LEAST_POWER = 0.15
# The level is read off the image blurred to this width: wider is surer, narrower follows edges.
PILOT_WIDTH = 2.5
# The width over which the mean of the data is kept.
FLUX_WIDTH = 16.0
# The share of the lowest frequencies that is taken from the result for a shrunk copy of the tile.
COARSE_SHARE = 0.8
# How far up that copy's own frequencies this reaches.
COARSE_REACH = 0.65
# A channel is compared with the others only if its detail has this many times the noise's variance.
CLEAR_DETAIL = 4.0
# Channels are solved apart if the least eigenvalue of their correlation matrix is above this.
UNRELATED = 0.55
# A JPEG's coefficient may move by this share of its quantisation step.
JPEG_REACH = 0.36
# It may also move by this many times the sigma of any other noise, in quadrature.
JPEG_NOISE_REACH = 4.0
# Ringing is measured as noise of up to this share of `jpeg_sigma`, which is taken off what was found.
RINGING = 0.35
# Where compression has this share of that reach, the recipe for it beats the one for noise.
MOSTLY_COMPRESSION = 0.2
# Before a blur is undone, a JPEG's blocks are removed. This share of the compression's sigma is left.
COMPRESSION_LEFT = 0.22
# The share of any other noise's sigma that is left, since its estimate held some of the compression.
NOISE_LEFT = 0.8
# Correlated noise of less than this sigma is left to a picture that is zoomed under a blur: the texture of
# clean shrunk pictures measures up to 9.8.
FAINT_GRAIN = 10.0
# The variance of the initial mixture's colour differences, over the brightness's, if it cannot be measured.
USUAL_CHROMA = 0.1
# A measured one counts as at least this.
LEAST_CHROMA = 0.02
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
# The paper's sigma for data without noise.
PAPER_SIGMA = 3.0
# The same for its deblurring.
PAPER_BLUR_SIGMA = 1.0
# The paper's kernels are 5x5.
PAPER_KERNEL_RADIUS = 2
# The side of the largest patch.
LARGEST_PATCH = 20
# The side of the smallest tile, whose half still holds such a patch.
SMALLEST_TILE = 48
# The side of a volume's smallest tile.
SMALLEST_VOLUME_TILE = 24
# A stack of up to this many slices keeps its depth, since the patches and their search are fitted to it.
# Mirroring five slices to eight lost up to 1 dB on the reported volumes.
THIN_DEPTH = 8


def smallest_tile(shape: tuple[int, ...]) -> list[int]:
    """The sides to which a small image is mirrored. A volume may stay thin along one axis."""
    if len(shape) == 2:
        return [SMALLEST_TILE] * 2
    depth = min(shape) if min(shape) <= THIN_DEPTH else SMALLEST_VOLUME_TILE
    return [depth if axis == np.argmin(shape) else SMALLEST_VOLUME_TILE for axis in range(len(shape))]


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


def recipes(preset: Preset, layout: Layout) -> Recipes:
    """A preset's recipe for each kind of problem."""
    if isinstance(preset, Trial):
        return Recipes._make([preset.recipe] * len(Recipes._fields))
    return _named(preset, layout)


@functools.lru_cache(64)
def _named(preset: Preset, layout: Layout) -> Recipes:
    return Recipes._make(
        recipe.adjusted(preset.patch_size, preset.epsilon, preset.iterations)
        for recipe in table.recipes(table.shipped(), preset.name, layout)
    )
