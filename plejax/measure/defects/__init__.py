"""Finding the values that say nothing of the picture. Each search sees the finds of those before as filled.

- `rays`: cosmic rays, and dirt on one frame of a series.
- `impulses`: single values, such as hot and dead pixels, and salt and pepper.
- `dirt`: dust, hair and scratches on a photograph.
"""

import functools

import numpy as np
from jaxtyping import Bool, Int, Real

from plejax.measure.defects.dirt import find_dirt
from plejax.measure.defects.impulses import find_impulses
from plejax.measure.defects.rays import find_rays, find_transients
from plejax.measure.highlights import spreads
from plejax.measure.units import known_samples, usual_gap, wild_values
from plejax.spec.axes import as_picture
from plejax.threads import in_threads

# An image is searched only if its rows and columns are at least this long.
_MIN_SIDE = 9
# Spikes in more than this share of a channel may be single photons.
_MIN_PULSE_SHARE = 0.01
# Their median height is then under this multiple of the lower quartile. Cosmic rays differ far more.
_MAX_PULSE_RATIO = 2.5
# It is also under this share of the picture's range. Impulses reach all of that.
_MAX_PULSE_HEIGHT = 0.25
# Dirt is not sought if more than this share of the values has been filled in, which leaves sharp specks.
_MAX_FILLED_SHARE = 0.05
# Differences under this share of a channel's interquartile range are negligible.
_NEGLIGIBLE_SHARE = 0.005
# Values are clipped to this many times that, which float32 can still add and compare.
_MAX_UNITS = 1e12


def find_defects(
    values: Real[np.ndarray, "*S C"], ignored: Bool[np.ndarray, "*S C"], strength: float = 1.0
) -> Bool[np.ndarray, "*S C"] | None:
    """True for the values that are defects; None if there are none.

    Args:
        values: A picture or a volume.
        ignored: True for the values that are no part of the picture.
        strength: A value counts as a defect if the odds for that exceed 1 / `strength` squared.
    """
    if not strength or min(values.shape[-3:-1]) < _MIN_SIDE or as_picture(ignored).all(axis=(0, 1)).any():
        return None
    defects = wild_values(values, ignored)
    defects |= _too_sharp(values, ignored | defects, strength) & ~ignored
    defects |= find_impulses(values, ignored | defects, strength)
    defects &= ~_photons(values, ignored, defects)
    if values.ndim == 3 and values.shape[2] in (1, 3) and defects.mean() < _MAX_FILLED_SHARE:
        dirt = find_dirt(_filled(values, ignored | defects), np.all(~ignored, axis=2), strength)
        defects |= dirt[..., None]
    return defects if defects.any() else None


def nearest_intact(defects: Bool[np.ndarray, "*S C"]) -> tuple[Int[np.ndarray, "*S"], ...]:
    """For each pixel, the index of the nearest one without a defect, which is usually itself."""
    from scipy import ndimage

    return tuple(
        ndimage.distance_transform_edt(defects.any(axis=-1), return_distances=False, return_indices=True)
    )


def _filled(values: Real[np.ndarray, "*S C"], unknown: Bool[np.ndarray, "*S C"]) -> Real[np.ndarray, "*S C"]:
    """The values with each unknown one copied from the nearest known one of its channel."""
    if not unknown.any():
        return values
    channels = (values[..., c][nearest_intact(unknown[..., c, None])] for c in range(values.shape[-1]))
    return np.stack(list(channels), axis=-1)


def _photons(
    values: Real[np.ndarray, "*S C"], ignored: Bool[np.ndarray, "*S C"], spikes: Bool[np.ndarray, "*S C"]
) -> Bool[np.ndarray, " C"]:
    """The channels whose spikes are a photomultiplier's single photons: many, alike and not very high."""
    found = np.zeros(values.shape[-1], bool)
    if spikes.mean() < _MIN_PULSE_SHARE / len(found):
        return found
    for channel, known in enumerate(known_samples(values, ignored)):
        if spikes[..., channel].mean() > _MIN_PULSE_SHARE:
            ground, top = np.quantile(known, (0.5, 0.999))
            lower, median = np.quantile(values[..., channel][spikes[..., channel]], (0.25, 0.5)) - ground
            found[channel] = 0 < median < min(_MAX_PULSE_RATIO * lower, _MAX_PULSE_HEIGHT * (top - ground))
    return found


def _too_sharp(
    values: Real[np.ndarray, "*S C"], ignored: Bool[np.ndarray, "*S C"], strength: float
) -> Bool[np.ndarray, "*S C"]:
    """The rays in each channel that has highlights, and in a series whatever one frame alone has."""
    found, sides = np.zeros(values.shape, bool), values.shape[-3:-1]
    has_highlights, is_series = spreads(values, ignored) > 0, values.ndim > 3 and len(values) > 2
    if not (is_series or has_highlights.any()):
        return found
    for channel, known in enumerate(known_samples(values, ignored)):
        low, middle, high = np.quantile(known, (0.25, 0.5, 0.75))
        unit = max(usual_gap(known), _NEGLIGIBLE_SHARE * (high - low))
        if not unit:
            continue
        filled = _filled(values[..., channel, None], ignored[..., channel, None])
        frames = (
            ((filled - middle) / unit).clip(-_MAX_UNITS, _MAX_UNITS).astype(np.float32).reshape(-1, *sides)
        )
        if has_highlights[channel]:
            rays = in_threads(functools.partial(find_rays, strength=strength), frames)
            found[..., channel] = np.reshape(list(rays), values.shape[:-1])
        if is_series:
            found[..., channel] |= find_transients(frames, strength)
    return found
