"""Finding padding, bars and burnt-in captions, which were painted over a picture after it was taken.

An overlay is a connected region of exactly one colour, at whose border the picture jumps. A flat part of the
picture itself, such as a burnt-out sky, fades into its surroundings instead. Each pixel of a region's border
votes on that, by comparing the step out of the region with the next step beyond it.
"""

import numpy as np
from jaxtyping import Bool, Float, Real

from plejax.functional import presets
from plejax.measure.units import usual_gap
from plejax.spec.axes import as_picture
from plejax.spec.jpeg import BLOCK, Quantisation
from plejax.spec.kernels import axis_profiles

# A border is a jump if the step across it is this many times the next step plus the values' own resolution.
_MIN_JUMP_RATIO = 3.0
# At least this share of an overlay's border is a jump. Elsewhere the picture may be of a similar colour.
_MIN_JUMP_SHARE = 1 / 3
# A region of fewer pixels than this may be constant by chance.
_MIN_REGION_PIXELS = 12
# A region is solid, as padding is and a caption is not, if it holds a square of this side.
_SOLID_SIDE = 8
# A colour is examined if a run of it ends in a jump at least this many times on the sampled lines.
_MIN_RUNS = 8
# At most this many colours are examined, since each costs a pass over the image.
_MAX_COLOURS = 4
# Colours are sought on at most this many rows and as many columns.
_MAX_LINES = 512
# Compression moves a pixel by at most this many times the sigma that stands for its artefacts.
_MAX_RINGING = 4.0
# If more than this share of a picture is too sharp for its kernel, it is the kernel that is wrong.
_MAX_STEEP_SHARE = 0.1
# Values within this share of the largest count as burnt out, since compression may have lowered them.
_BURNT_TOLERANCE = 0.05


def find_overlay(
    values: Real[np.ndarray, "*S C"], missing: Bool[np.ndarray, "*S C"], resolution: float, only_solid: bool
) -> Bool[np.ndarray, "*S"] | None:
    """The pixels of the overlays of a picture, or of a volume's slices; None if there are none.

    Args:
        values: The image.
        missing: True for its unknown values, which are never part of an overlay.
        resolution: Steps up to this size may be the work of compression. That of rounding is allowed for too.
        only_solid: Whether to find padding and bars alone, and no thin strokes.
    """
    picture, known = as_picture(values), ~as_picture(missing).any(axis=2)
    overlay = np.zeros(known.shape, bool)
    sparse = np.s_[:: len(picture) // 128 + 1, :: picture.shape[1] // 128 + 1]
    resolution = max(resolution, usual_gap(picture[sparse][known[sparse], 0]))
    for colour in _colours(picture, known, resolution):
        overlay |= _regions(picture, known, colour, resolution, only_solid)
    return overlay.reshape(values.shape[:-1]) if overlay.any() and _leaves_a_picture(overlay) else None


def _leaves_a_picture(overlay: Bool[np.ndarray, "H W"]) -> bool:
    """Whether most other pixels lie in squares that are free of the overlay.

    Otherwise they are strokes or specks, and the flat regions are the ground that they stand on.
    """
    from scipy import ndimage

    side = np.minimum(2 * _SOLID_SIDE, np.array(overlay.shape) // 2 + 1)
    return bool(2 * ndimage.grey_opening(~overlay, side).sum() > (~overlay).sum())


def with_compressed_overlays(
    values: Real[np.ndarray, "H W C"],
    missing: Bool[np.ndarray, "H W C"],
    overlay: Bool[np.ndarray, "H W"] | None,
    kernel: Float[np.ndarray, "h w"],
    tables: Quantisation,
) -> Bool[np.ndarray, "H W"] | None:
    """`overlay` with what compression has made uneven, in a JPEG that was blurred by `kernel`.

    A bar is then of one colour only up to its last row of blocks, and a caption nowhere. So flat regions are
    extended over the pixels that are nearly of their colour. And wherever the luma steps further than the
    kernel lets even an edge from black to white, something was painted over the blur.
    """
    from scipy import ndimage

    luma = sum(np.float32(weight) * values[..., channel] for channel, weight in enumerate(tables.colours[0]))
    luma = np.where(missing.any(axis=2), np.nan, luma)
    tolerance = _MAX_RINGING * presets.jpeg_sigma(tables.steps)[0]
    steepness = np.zeros(luma.shape, np.float32)
    for axis, profile in enumerate(axis_profiles(kernel)):
        steps = np.moveaxis(np.abs(np.diff(luma, axis=axis)) / (255 * profile.max() + tolerance), axis, 0)
        for side in (np.s_[1:], np.s_[:-1]):
            beside = np.moveaxis(steepness, axis, 0)[side]
            np.fmax(beside, steps, out=beside)
    # An edge is followed while it is half as steep, as in Canny's detector, since its contrast varies.
    steep = ndimage.binary_propagation(steepness > 1, np.ones((3, 3)), steepness > 1 / 2)
    found = ndimage.maximum_filter(steep, 3)
    if found.mean() > _MAX_STEEP_SHARE:
        found[...] = False
    if overlay is not None:
        alike = np.abs(luma - np.median(luma[overlay])) <= tolerance
        found |= ndimage.binary_dilation(overlay, iterations=2 * BLOCK, mask=alike)
    return found if found.any() else None


def without_trails(
    values: Real[np.ndarray, "H W C"], overlay: Bool[np.ndarray, "H W"], kernel: Float[np.ndarray, "h w"]
) -> Bool[np.ndarray, "H W"] | None:
    """`overlay` without the burnt-out trails of lights, whose borders are jumps too.

    A trail is made of whole copies of the kernel's path, which letters are not. It is told from a white
    border by lying inside the picture.
    """
    from scipy import ndimage

    labels, count = ndimage.label(overlay, np.ones((3, 3)))
    top = values.max(where=np.isfinite(values), initial=values[overlay].max())
    burnt = overlay & (values >= top - _BURNT_TOLERANCE * abs(top)).any(axis=2)
    trails = ndimage.binary_opening(burnt, kernel > kernel.max() / 10)
    is_trail = 2 * np.bincount(labels[trails], minlength=count + 1) > np.bincount(
        labels[burnt], minlength=count + 1
    )
    is_trail[np.r_[labels[0], labels[-1], labels[:, 0], labels[:, -1]]] = False
    kept = overlay & ~is_trail[labels]
    return kept if kept.any() else None


def _distance(
    first: Real[np.ndarray, "... C"], second: Real[np.ndarray, "... C"]
) -> Float[np.ndarray, "..."]:
    """The largest difference between two colours in any channel."""
    with np.errstate(invalid="ignore", over="ignore"):
        return np.abs(np.subtract(first, second, dtype=float)).max(axis=-1)


def _jumps(inside: np.ndarray, second: np.ndarray, third: np.ndarray, resolution: float) -> np.ndarray:
    """Whether borders are jumps, from the colour inside and the second and third pixels outside.

    The first pixel outside is skipped, since antialiasing may have blended it with the overlay.
    """
    return _distance(inside, second) > _MIN_JUMP_RATIO * (_distance(second, third) + resolution)


def _colours(
    picture: Real[np.ndarray, "H W C"], known: Bool[np.ndarray, "H W"], resolution: float
) -> Real[np.ndarray, "K C"]:
    """The colours of which the most runs of four pixels end in a jump, along some rows and columns."""
    found = [picture[:0, 0]]
    for values, valid in ((picture, known), (picture.swapaxes(0, 1), known.T)):
        lines = slice(None, None, len(values) // _MAX_LINES + 1)
        values, valid = values[lines], valid[lines]
        same = valid[:, 1:] & valid[:, :-1]
        for channel in range(values.shape[2]):
            same &= values[:, 1:, channel] == values[:, :-1, channel]
        for line, equal in ((values, same), (values[:, ::-1], same[:, ::-1])):
            rows, starts = np.nonzero(equal[:, :-5] & equal[:, 1:-4] & equal[:, 2:-3] & ~equal[:, 3:-2])
            inside, second, third = (line[rows, starts + step] for step in (0, 5, 6))
            found.append(inside[_jumps(inside, second, third, resolution)])
    colours, counts = np.unique(np.concatenate(found), axis=0, return_counts=True)
    commonest = np.argsort(-counts, kind="stable")[:_MAX_COLOURS]
    return colours[commonest[counts[commonest] >= _MIN_RUNS]]


def _regions(
    picture: Real[np.ndarray, "H W C"],
    known: Bool[np.ndarray, "H W"],
    colour: Real[np.ndarray, " C"],
    resolution: float,
    only_solid: bool,
) -> Bool[np.ndarray, "H W"]:
    """The regions of this colour whose borders jump, and the specks of it that lie near them."""
    from scipy import ndimage

    painted = known.copy()
    for channel, value in enumerate(colour):
        painted &= picture[..., channel] == value
    labels, count = ndimage.label(painted, np.ones((3, 3)))
    votes = np.zeros(count + 1)
    for turns in range(4):
        values, inside, valid, regions = (
            np.rot90(array, turns) for array in (picture, painted, known, labels)
        )
        # A step that ends in the same colour, as between two letters, says nothing.
        outside = valid & ~inside
        rows, columns = np.nonzero(inside[:, :-3] & outside[:, 1:-2] & outside[:, 2:-1] & outside[:, 3:])
        jumps = _jumps(colour, values[rows, columns + 2], values[rows, columns + 3], resolution)
        votes += np.bincount(regions[rows, columns], jumps - _MIN_JUMP_SHARE, count + 1)
    core = ndimage.minimum_filter(painted, _SOLID_SIDE) if only_solid else painted
    sizes = np.bincount(labels[core], minlength=count + 1)
    overlay = ((votes > 0) & (sizes >= _MIN_REGION_PIXELS))[labels]
    if only_solid or not overlay.any():
        return overlay
    # Dots and thin letters are too small to be judged alone.
    near = labels[painted & ndimage.maximum_filter(overlay, 2 * _SOLID_SIDE + 1)]
    return ((np.bincount(near, minlength=count + 1) > 0) & (votes >= 0))[labels]
