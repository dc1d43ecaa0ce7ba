"""The tuned constants, on the solvers' scale of 0 to 255. The recipes' own are in `recipes.toml`.

docs/performance.md says how they were chosen, and where reported pictures played a part.
"""

import functools
import math

import numpy as np
from jaxtyping import Float

from plejax.functional.presets import table
from plejax.functional.recipes import Layout, Recipes, Trial
from plejax.spec.preset import Preset

# A sigma under this counts as no noise: float32 cannot factor covariances whose diagonal is so small.
NEGLIGIBLE_SIGMA = 0.05
# In an image of integers, an estimated sigma under this is put down to rounding, which alone gives 0.29.
ROUNDING_SIGMA = 0.45
# MAP-EM under a periodic mask adds this to sigma, in quadrature: more is smoother, less rings at outliers.
EXACT_SIGMA = 2.0
# Deblurring assumes noise of at least this standard deviation: less is sharper, until an inexact kernel makes
# the result ring.
MIN_DEBLURRING_NOISE = 0.4
# At this sigma, a noisy known pixel and the estimate that inpainting makes of it get equal weights.
FILL_ERROR = 3.0
# A general operator's measurements get noise of this sigma times their rows' norms, added in quadrature.
MIN_MEASUREMENT_NOISE = 0.5
# The conjugate-gradient iterations of the data step that ends a general problem.
LAST_DATA_ITERATIONS = 60
# A complex image's phase is read from its first estimate under a Gaussian blur of this width in pixels.
PHASE_WIDTH = 3.0
# If more than this share of a noisy tile is known, the recipe for noise runs after the one for masks.
MOSTLY_KNOWN = 0.7
# A mask's noise levels rise as its known pixels thin out, but no further than for this density.
MIN_DENSITY = 0.03
# Above this density of known pixels, the result hardly depends on the smooth fill that starts it.
DENSE = 0.25
# The conjugate-gradient iterations for the smooth fill of a dense mask.
DENSE_FILL = 2
# The conjugate-gradient iterations for the smooth fill of a sparse mask.
SPARSE_FILL = 10
# Whitening takes the noise's power at any frequency to be at least this share of its mean power, so that
# frequencies with little noise are not trusted without limit.
MIN_POWER = 0.15
# A noise level that depends on intensity is read from the image under a Gaussian blur of this width in
# pixels: a wider blur is less noisy, and a narrower one follows edges.
PILOT_WIDTH = 2.5
# Denoised counts keep the data's local mean, taken under a Gaussian of this width in pixels.
FLUX_WIDTH = 16.0
# Denoising under a model of noise also runs on a shrunk copy of the tile. That copy's result supplies this
# share of the lowest frequencies.
COARSE_SHARE = 0.8
# The shrunk copy's result fades out, as a Gaussian, at this share of its own highest frequency.
COARSE_REACH = 0.65
# Colours are solved at half the size if their finer part has less than this share of the whitened noise's
# variance. Cameras' had 0.01 to 0.85, and pictures with real colour detail had more than 1.
FINE_COLOUR = 1.0
# As `COARSE_SHARE`, for the luma of a copy of half the size that gives the colours.
HALVED_SHARE = 0.64
# As `COARSE_REACH`, for that copy.
HALVED_REACH = 1.2
# A channel is tested for correlation with the others only if its detail has this many times the noise's
# variance.
CLEAR_DETAIL = 4.0
# Channels are denoised one by one if the least eigenvalue of their details' correlation matrix is above this.
UNRELATED = 0.55
# Restoring a JPEG may move a DCT coefficient by this share of its quantisation step.
JPEG_REACH = 0.36
# If the JPEG holds other noise too, this many times its sigma is added to that bound, in quadrature.
JPEG_NOISE_REACH = 4.0
# Up to this `jpeg_sigma`, that of quality 75, what a JPEG's flat parts hold is mostly its camera's noise.
# Coarser tables leave ringing there, so the excess over this is taken off the estimated noise, in quadrature.
FINE_JPEG_SIGMA = 5.0
# The recipe for JPEG is used, and not the one for noise, if quantisation makes up this share of the bound on
# the lowest DCT coefficients.
MOSTLY_COMPRESSION = 0.2
# A JPEG is deblocked before it is deblurred. Deblurring then allows for this share of `jpeg_sigma`.
COMPRESSION_LEFT = 0.22
# Deblurring a deblocked JPEG allows for this share of its other noise, whose estimate held some artefacts.
NOISE_LEFT = 0.8
# A zoom with blur leaves correlated noise of less than this sigma in the picture, since the texture of clean
# shrunk pictures measures up to 9.8.
FAINT_GRAIN = 10.0
# The variance of the initial mixture's colour differences, over that of its brightness, if the tile has too
# few known neighbours to measure that ratio.
USUAL_CHROMA = 0.1
# A measured ratio of colour to brightness variance is raised to this, so that colours can still differ.
MIN_CHROMA = 0.02
# The data step of a volume's blur is preconditioned by 1 / (|H|^2 + this): a lower value reaches fine detail
# in fewer iterations, and the borders in more.
MIN_GAIN = 3e-3
# The steps of back-projection that start a volume's deblurring: more settle the borders, and let in noise.
START_STEPS = 40
# A 3-D kernel's error is allowed for by adding this to the estimated sigma, in quadrature: less is sharper,
# until streaks appear.
KERNEL_ERROR = 2.5
# A sharp photograph fits as a Gaussian of about this width, which `estimate_blur` takes off in quadrature.
SHARP_WIDTH = 0.5
# `estimate_blur` scales its width by this: too wide a kernel rings, while too narrow a one only leaves blur.
BLUR_CAUTION = 0.95
# Below this fitted width a picture counts as sharp: lower finds milder blurs, and sharpens soft pictures.
MIN_BLUR_WIDTH = 0.7
# The sigma that the paper assumes to inpaint or zoom data without noise.
PAPER_SIGMA = 3.0
# The sigma that the paper assumes to deblur data without noise.
PAPER_DEBLURRING_NOISE = 1.0
# The paper's deblurring is built for 5x5 blur kernels, so its preset cuts a kernel to this radius.
PAPER_KERNEL_RADIUS = 2
# With less than this share of the pixels known, the paper's recipe takes its `sparse_patch_size`.
PAPER_SPARSE = 0.25
# The side of the largest patch that a mixture may have.
LARGEST_PATCH = 20
# The side of the smallest tile. Shrunk to half, it still holds the largest patch.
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
    """The side of a tile's shrunk copy. Where it can be, that is 96, a tile size that is compiled anyway."""
    return 96 if 96 < side <= 270 else side // 2 if side <= 96 else side * 3 // 8


def jpeg_sigma(steps: Float[np.ndarray, "C 8 8"]) -> Float[np.ndarray, " C"]:
    """The white noise that stands for a table's blocks and ringing: a power of its lowest nine steps.

    The form is from Foi, Katkovnik and Egiazarian (2007).
    """
    return 2.3 * np.sqrt(steps[:, :3, :3].mean(axis=(1, 2)) - 0.9)


def zoom_noise(factor: int) -> float:
    """Raises a blurred zoom's noise levels, in quadrature, for the detail that factors above 2 lose."""
    return 3.0 * factor * math.sqrt(max(factor - 2, 0))


def layout_of(axes: int, channels: int) -> Layout:
    """Which set of recipes suits an image with so many spatial axes and channels."""
    return "volume" if axes > 2 else "colour" if channels > 1 else "gray"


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
