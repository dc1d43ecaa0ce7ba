"""Keeping alpha, physical size and coordinates true when a picture is zoomed or demosaicked."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from jaxtyping import Num

from plejax.io.picture import Picture, Plane, cast, warn


def enlarged(frames: Sequence[Picture], factor: int, align: str) -> list[Picture]:
    """The frames on the zoomed grid, with placeholders for the pixels."""
    # Where the centre of the first input pixel lies in the output.
    origin = (factor - 1) / 2 if align == "center" else 0.0
    fits = frames[0].fits
    if fits:
        from plejax.io.codecs import fits_header

        fits = fits._replace(header=fits_header.enlarged(fits.header, factor, origin))
        if fits.other_images:
            warn("only the first image of the FITS file is zoomed; the others are copied as they are")
    if any(frame.tiff for frame in frames):
        from plejax.io.codecs import tiff_tags
    return [
        replace(
            frame,
            pixels=np.broadcast_to(frame.pixels[0, 0], np.multiply(frame.pixels.shape, (factor, factor, 1))),
            alpha=None if frame.alpha is None else _enlarged_alpha(frame.alpha, factor, origin),
            invalid=None if frame.invalid is None else frame.invalid.repeat(factor, 0).repeat(factor, 1),
            resolution=(old := frame.resolution) and old._replace(x=old.x * factor, y=old.y * factor),
            bayer=None,
            tiff=frame.tiff and tiff_tags.enlarged(frame.tiff, frame.pixels.shape, factor, origin),
            fits=fits,
        )
        for frame in frames
    ]


def in_colour(mosaic: Picture) -> Picture:
    """The picture with three channels, and placeholders for the pixels."""
    tiff = mosaic.tiff
    if tiff:
        from plejax.io.codecs import tiff_tags

        tiff = tiff_tags.in_colour(tiff)
    return replace(
        mosaic, pixels=np.broadcast_to(mosaic.pixels, (*mosaic.pixels.shape[:2], 3)), bayer=None, tiff=tiff
    )


def _enlarged_alpha(alpha: Plane, factor: int, origin: float) -> Num[np.ndarray, "rows columns"]:
    from scipy import ndimage

    # Linear, because a sharper filter would ring and open holes beside opaque edges.
    shape = (factor * alpha.shape[0], factor * alpha.shape[1])
    values = ndimage.affine_transform(
        alpha.astype(np.float64), np.eye(2) / factor, -origin / factor, shape, order=1, mode="nearest"
    )
    return cast(values, alpha.dtype)


def as_error_bars(picture: Picture) -> Picture:
    """A blank of floats that keeps the picture's place on the sky or the ground, and none of its display."""
    tiff = picture.tiff
    if tiff:
        from plejax.io.codecs import tiff_tags

        tiff = tiff_tags.placement_only(tiff)
    return Picture(
        np.broadcast_to(np.float32(0), picture.pixels.shape),
        resolution=picture.resolution,
        tiff=tiff,
        fits=picture.fits and picture.fits._replace(before=b"", after=b""),
        history=f"{picture.history}: standard deviations",
    )
