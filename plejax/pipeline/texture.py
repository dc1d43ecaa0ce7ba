"""`inpaint(texture=True)`: wide holes filled again, from coarse to fine, with the picture's own texture.

Patches are matched by their colours and by the local size of their gradients, as in Newson, Almansa, Gousseau
and Pérez (2017). Without the second, the smooth fill that they start from would draw smooth patches.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int, Real
from scipy import ndimage, spatial

from plejax.core.fill import cell_counts, cell_sums, smooth_fill
from plejax.measure.units import survey
from plejax.solvers.texture import PATCH, Scale, synthesise
from plejax.spec.axes import surroundings
from plejax.spec.checks import warn

Mask = Bool[np.ndarray, "H W"]
Features = Float[np.ndarray, "H W F"]

# A hole is wide where it holds a square of this side. Narrower ones are better estimated than made up.
_MIN_WIDTH = 7
# Patches are sought this many times a hole's length beyond it.
_REACH = 0.6
# They are sought at least this many pixels beyond it.
_MIN_REACH = 48
# The gradients' size is averaged under a Gaussian of this width.
_TEXTURE_WIDTH = 3.0
# It counts this many times as much as the brightness.
_TEXTURE_WEIGHT = 5.0
# It is continued into the hole as a membrane is, by this many iterations.
_MEMBRANE_ITERATIONS = 20
# The picture is halved until no pixel of the hole is deeper than this.
_MAX_DEPTH = 5
# Texture needs this many intact patches, so the picture is not halved to fewer either.
_MIN_INTACT = 100
# A pixel's confidence falls by this factor for each pixel of its depth in the hole.
_CONFIDENCE_DECAY = 0.7
# It falls no lower than this.
_MIN_CONFIDENCE = 0.015
# The rounds at each scale.
_ROUNDS = 8
# Those at the finest, which only has to add the grain.
_FINEST_ROUNDS = 3
# The pixels between patches at the coarsest scale, where the structure is decided and patches are few.
_COARSEST_STRIDE = 1
# Those at the scales in between.
_STRIDE = 2
# Those at the finest scale, which has most of the patches.
_FINEST_STRIDE = 3
# The steps on the grid of patches to those whose matches a patch tries.
_NEIGHBOUR_STEPS = np.array([[0, 1], [0, -1], [1, 0], [-1, 0], [3, 3], [-3, 3], [3, -3], [-3, -3]])
# Arrays are padded to multiples of this side, so that holes of about one size share their compiled programs.
_SIDE_STEP = 128


class _Matches(NamedTuple):
    targets: Int[np.ndarray, "T 2"]
    sources: Int[np.ndarray, "T 2"]


def with_texture(
    image: Real[np.ndarray, "H W C"], missing: Bool[np.ndarray, "H W C"]
) -> Real[np.ndarray, "H W C"]:
    """A copy of an inpainted picture, with its wide holes filled with texture."""
    lost, result = np.asarray(missing.all(axis=-1)), image.copy()
    if not lost.any() or not (units := survey(image, np.broadcast_to(False, image.shape), None).units).step:
        return result
    wide = ndimage.maximum_filter(ndimage.minimum_filter(lost, _MIN_WIDTH), _MIN_WIDTH + PATCH - 1) & lost
    # Holes that one patch can touch together are filled together.
    regions, _ = ndimage.label(ndimage.maximum_filter(wide, PATCH))
    for label, bounds in enumerate(ndimage.find_objects(regions), 1):
        reach = max(round(_REACH * max(side.stop - side.start for side in bounds)), _MIN_REACH)
        box = surroundings(bounds, reach)
        hole = wide[box] & (regions[box] == label)
        mostly_known = ndimage.uniform_filter(lost[box], PATCH, np.float32, origin=-(PATCH // 2)) < 1 / 2
        if (_intact(wide[box]) & mostly_known).sum() < _MIN_INTACT:
            warn("a hole has no intact part of the picture around it to take texture from, and stays smooth")
            continue
        filled = _filled(units.to_solver(image[box], np.ones(image[box].shape, bool)), hole, wide[box])
        np.copyto(result[box], units.to_caller(filled, image.dtype), where=hole[..., None])
    return result


def _filled(picture: Float[np.ndarray, "H W C"], hole: Mask, unknown: Mask) -> Float[np.ndarray, "H W C"]:
    """Fill one `hole`. Nothing is copied from the `unknown` pixels, which include it."""
    pyramid = [(np.dstack([picture, _texture(picture, unknown)]), hole, unknown)]
    while ndimage.distance_transform_edt(pyramid[-1][1]).max() > _MAX_DEPTH:
        features, *masks = pyramid[-1]
        coarse_hole, coarse_unknown = (
            cell_sums(mask[..., None].view(np.uint8), 2)[..., 0] > 0 for mask in masks
        )
        if _intact(coarse_unknown).sum() < _MIN_INTACT:
            break
        means = cell_sums(features, 2) / cell_counts(features, 2)
        pyramid.append((means, coarse_hole, coarse_unknown))
    canvas, matches = [side + -side % _SIDE_STEP for side in hole.shape], None
    for level in reversed(range(len(pyramid))):
        stride = _FINEST_STRIDE if level == 0 else _COARSEST_STRIDE if matches is None else _STRIDE
        rounds = _FINEST_ROUNDS if level == 0 and matches is not None else _ROUNDS
        filled, matches = _at_one_scale(*pyramid[level], canvas, stride, rounds, matches)
    return filled[: len(picture), : picture.shape[1], : picture.shape[2]]


def _texture(picture: Float[np.ndarray, "H W C"], unknown: Mask) -> Float[np.ndarray, "H W 2"]:
    """The local size of the gradients along each axis, continued smoothly into the unknown pixels."""
    gray, counted = picture.mean(axis=-1), (~ndimage.maximum_filter(unknown, 3)).astype(picture.dtype)
    sizes = np.dstack([np.abs(ndimage.convolve1d(gray, [1, -1], axis)) * counted for axis in (0, 1)])
    totals, counts = (
        ndimage.gaussian_filter(part, _TEXTURE_WIDTH, axes=(0, 1)) for part in (sizes, counted[..., None])
    )
    known = np.broadcast_to(~unknown[..., None], sizes.shape)
    continued = smooth_fill(totals / np.maximum(counts, 1e-6), known, _MEMBRANE_ITERATIONS, tension=1.0)
    return np.asarray(_TEXTURE_WEIGHT * picture.shape[-1] ** 0.5 * continued, picture.dtype)


def _intact(unknown: Mask) -> Mask:
    """For each corner, whether its patch lies in the picture and has no unknown pixel."""
    return ~ndimage.maximum_filter(unknown, PATCH, mode="constant", cval=True, origin=-(PATCH // 2))


def _at_one_scale(
    features: Features,
    hole: Mask,
    unknown: Mask,
    canvas: list[int],
    stride: int,
    rounds: int,
    coarser: _Matches | None,
) -> tuple[Features, _Matches]:
    """The filled features on a `canvas` of these sides, and the matches, starting from any `coarser` ones."""
    # The targets are the patches of a grid that touch the hole. `numbers` has each one's index at its place.
    rows, columns = (np.unique(np.r_[0 : side - PATCH : stride, side - PATCH]) for side in hole.shape)
    touches = ~_intact(hole)[np.ix_(rows, columns)]
    places, numbers = np.argwhere(touches), np.cumsum(touches).reshape(touches.shape) - 1
    starts = targets = np.c_[rows[places[:, 0]], columns[places[:, 1]]]
    # A neighbour that is no target is replaced by the patch itself.
    around = tuple(
        np.moveaxis((places[:, None] + _NEIGHBOUR_STEPS).clip(0, np.subtract(touches.shape, 1)), -1, 0)
    )
    neighbours = np.where(touches[around], numbers[around], np.arange(len(targets))[:, None])
    if coarser is not None:
        # Each target starts with the offset that the nearest coarser one found, doubled.
        parents = spatial.KDTree(2 * coarser.targets + PATCH / 2).query(targets)[1]
        starts = (targets + 2 * (coarser.sources - coarser.targets)[parents]).clip(
            0, np.subtract(hole.shape, 1)
        )
    is_intact = _intact(unknown)
    nearest_intact = ndimage.distance_transform_edt(~is_intact, return_distances=False, return_indices=True)
    confidence = np.maximum(_CONFIDENCE_DECAY ** ndimage.distance_transform_edt(unknown), _MIN_CONFIDENCE)

    def on_canvas(array: np.ndarray) -> np.ndarray:
        return np.pad(
            array, [(0, new - old) for new, old in zip([*canvas, *array.shape[2:]], array.shape, strict=True)]
        )

    def repeated(indices: np.ndarray) -> np.ndarray:
        """As many as the next power of 2, so that few numbers of patches are compiled for."""
        return np.resize(indices, (max(1 << (len(targets) - 1).bit_length(), 256), indices.shape[1])).astype(
            np.int32
        )

    planes = map(on_canvas, (features, hole, confidence.astype(features.dtype), is_intact))
    scale = Scale._make((*planes, repeated(targets), repeated(neighbours)))
    first = jnp.asarray(repeated(nearest_intact[:, starts[:, 0], starts[:, 1]].T))
    filled, sources = synthesise(scale, first, rounds, coarser is not None)
    return np.asarray(filled), _Matches(targets, np.asarray(sources)[: len(targets)])
