"""Finding the terms of an image's `Damage` that its caller has not stated."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
from jaxtyping import Bool, Float, Real

from plejax.measure.defects import find_defects, nearest_intact
from plejax.measure.defects.impulses import find_impulses
from plejax.measure.impulses import impulse_share
from plejax.measure.noise.channels import is_drawing_or_counts, measure_for_zoom, measure_noise
from plejax.measure.noise.jpeg import with_quantisation
from plejax.measure.noise.lattice import find_quantisation
from plejax.measure.noise.rician import find_rician
from plejax.measure.noise.sensor import measure_sensor_noise
from plejax.measure.overlay import find_overlay, with_compressed_overlays, without_trails
from plejax.measure.psf.choice import find_psf
from plejax.measure.stripes import find_stripes
from plejax.measure.stripes.stuck import find_stuck_lines
from plejax.spec.blurs import jpeg_noise_gain
from plejax.spec.checks import warn
from plejax.spec.damage import Damage, is_subsampled
from plejax.spec.jpeg import Quantisation
from plejax.spec.kernels import rms_kernel

# Tables that the pixels show replace those of their file if their steps are this many times as coarse.
_MIN_COARSER_RATIO = 1.5
# Impulses get a warning if they are more than this share of the values.
_MIN_IMPULSE_SHARE = 0.005
# An overlay is padding where it fills squares of this side.
_PADDING_SIDE = 7


def with_overlay(
    values: Real[np.ndarray, "*S C"], damage: Damage, tables: Quantisation | None = None, zoom: bool = False
) -> Damage:
    """The damage with the image's overlays.

    `tables` are those of its JPEG, unless its noise has them. `zoom` says that the image is to be enlarged.
    """
    assert damage.missing is not None
    tables = tables or (damage.noise.jpeg if damage.noise else None)
    # A step of the constant coefficient moves a whole block by an eighth of it.
    resolution = 0.0 if tables is None else tables.steps[0, 0, 0] / 8 / np.abs(tables.colours[0]).sum()
    # Enlarged by repeating its pixels, a caption would look worse than as a part of the picture.
    overlay = find_overlay(values, ignored := not_picture(damage), resolution, only_solid=zoom)
    if overlay is not None and is_drawing_or_counts(values, ignored):
        overlay = None  # Flat regions are then the picture itself.
    if overlay is not None and damage.defects is not None:
        overlay = _with_own_defects(overlay, damage.defects)
    if damage.psf is not None and values.ndim == 3 and damage.psf.ndim == 2 and not zoom:
        if tables is not None:
            overlay = with_compressed_overlays(values, damage.missing, overlay, damage.psf, tables)
        if overlay is not None:
            overlay = without_trails(values, overlay, damage.psf)
        # Hot pixels came after the blur too, and would ring if they were deblurred.
        if damage.defects is None and not is_drawing_or_counts(values, ignored):
            hot = find_impulses(values, not_picture(replace(damage, overlay=overlay)))
            if hot.any():
                overlay = np.any(hot if overlay is None else hot | overlay[..., None], axis=-1)
    return replace(damage, overlay=overlay)


def _with_own_defects(
    overlay: Bool[np.ndarray, "*S"], defects: Bool[np.ndarray, "*S C"]
) -> Bool[np.ndarray, "*S"]:
    """The overlay with the defects that lie on it.

    If none lies well inside it, it was painted on after them, and those along its edge belong to the picture.
    """
    from scipy import ndimage

    grown = overlay[nearest_intact(defects)]
    return grown if defects[ndimage.minimum_filter(grown, _PADDING_SIDE)].any() else overlay


def not_picture(damage: Damage) -> Bool[np.ndarray, "*S C"]:
    """True for the values that say nothing of the picture: the missing ones, the defects and the overlays."""
    assert damage.missing is not None
    ignored = damage.missing if damage.defects is None else damage.missing | damage.defects
    return ignored if damage.overlay is None else ignored | damage.overlay[..., None]


def without_stripes(values: Real[np.ndarray, "H W C"], damage: Damage) -> Float[np.ndarray, "H W C"]:
    """The picture as floats, with the damage's stripes removed from all but its overlays."""
    assert damage.stripes is not None
    corrected = damage.stripes.remove(values, not_picture(damage))
    return corrected if damage.overlay is None else np.where(damage.overlay[..., None], values, corrected)


def with_kinds(
    values: Real[np.ndarray, "*S C"],
    damage: Damage,
    kinds: Collection[str],
    tables: Quantisation | None,
    strength: float,
) -> Damage:
    """The damage with the image's overlays, and with these kinds of damage, each found without those before.

    `tables` are as for `with_noise`, and `strength` is as for `find_defects`.
    """
    assert damage.missing is not None
    # The dots and lines of a drawing, and single photons, are the picture itself.
    if {"defects", "stripes"} & {*kinds} and is_drawing_or_counts(values, damage.missing):
        kinds = {*kinds} - {"defects", "stripes"}
    outlined, found_psf = with_overlay(values, damage, tables), None
    if "defects" in kinds and (defects := _defects(values, outlined, strength, bool(tables))) is not None:
        outlined = with_overlay(values, damage := replace(damage, defects=defects), tables)
    if {"stripes", "blur"} & {*kinds} and values.ndim == 3 and strength:
        ignored = not_picture(outlined)
        if "stripes" in kinds and (stripes := find_stripes(values, ignored)):
            # Corrected values no longer lie in a JPEG's quantisation intervals.
            values, tables = without_stripes(values, replace(outlined, stripes=stripes)), None
            damage = replace(damage, stripes=stripes)
        if "blur" in kinds and damage.psf is None:
            damage = replace(damage, psf=(found_psf := find_psf(values, ignored)))
    if "noise" not in kinds:
        return with_overlay(values, damage, tables)
    damage = with_noise(values, damage, tables, False)
    if found_psf is None or damage.noise is None or damage.noise.jpeg is None:
        return damage
    curves = tuple(curve.scaled(jpeg_noise_gain(found_psf)) for curve in damage.noise.curves)
    return replace(damage, noise=replace(damage.noise, curves=curves))


def _defects(
    values: Real[np.ndarray, "*S C"], damage: Damage, strength: float, compressed: bool
) -> Bool[np.ndarray, "*S C"] | None:
    """The stuck lines, and the defects among the other values. In a JPEG, only drawn lines stay constant."""
    assert damage.missing is not None
    ignored = damage.missing if damage.overlay is None else damage.missing | _clean_padding(damage.overlay)
    if compressed or not strength or (stuck := find_stuck_lines(values, damage.missing)) is None:
        return find_defects(values, ignored, strength)
    others = find_defects(values, ignored | stuck, strength)
    return stuck if others is None else stuck | others


def _clean_padding(overlay: Bool[np.ndarray, "*S"]) -> Bool[np.ndarray, "*S 1"]:
    """The wide parts of an overlay, except around specks on it.

    The rate of impulses is measured where an image is calmest, so clean padding would take it to zero.
    """
    from scipy import ndimage

    specks = ndimage.grey_closing(overlay, 3) & ~overlay
    padding = ndimage.grey_opening(overlay, _PADDING_SIDE) & ~ndimage.maximum_filter(specks, _PADDING_SIDE)
    return padding[..., None]


def _coarseness(tables: Quantisation) -> float:
    """The sum of the luma's steps at the lowest frequencies."""
    return float(tables.steps[0, :3, :3].sum())


def with_noise(
    values: Real[np.ndarray, "*S C"], damage: Damage, tables: Quantisation | None, blurred_zoom: bool
) -> Damage:
    """The damage with the image's overlays and its noise.

    `tables` are those of its file, if it is a JPEG. `blurred_zoom` says that a zoom is to undo a blur.
    """
    assert damage.missing is not None
    found = find_quantisation(values, damage.missing) if values.ndim == 3 else None
    if found and (tables is None or _coarseness(found) >= _MIN_COARSER_RATIO * _coarseness(tables)):
        tables = found
    damage = with_overlay(values, damage, tables, blurred_zoom or is_subsampled(damage))
    ignored = not_picture(damage)
    if damage.defects is None and impulse_share(values, ignored) > _MIN_IMPULSE_SHARE:
        warn("it has salt-and-pepper noise, which is left in; restore removes it with the defects")
    if damage.pattern is not None and tables is None:
        return replace(damage, noise=measure_sensor_noise(values, ignored))
    kernel = damage.psf if damage.psf_grid is None else rms_kernel(damage.psf_grid)
    if tables is None and (rician := find_rician(values, ignored, None if blurred_zoom else kernel)):
        return replace(damage, noise=rician)
    noise = measure_for_zoom(values, ignored) if blurred_zoom else measure_noise(values, ignored, kernel)
    if tables is not None:
        noise = replace(
            with_quantisation(noise, tables), jpeg_shape=values.shape if tables is found else None
        )
    return replace(damage, noise=noise)
