"""Keeping alpha, physical size and sky coordinates true when a picture is zoomed."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from jaxtyping import Num

from plejax.io.picture import Picture, Plane, cast, warn

# Keywords of distortion tables and plate solutions, which are tied to the detector's own pixels.
_UNSCALABLE = re.compile(r"CPDIS\d.*|D2IM.*|AMDX1")


def enlarged(frames: Sequence[Picture], factor: int, align: str) -> list[Picture]:
    """The frames on the zoomed grid, with placeholders for the pixels."""
    # Where the centre of the first input pixel lies in the output.
    origin = (factor - 1) / 2 if align == "center" else 0.0
    fits = frames[0].fits
    if fits:
        fits = fits._replace(header=_enlarged_header(fits.header, factor, origin))
        if any(hdu.is_image and hdu.shape for hdu in fits.before + fits.after):
            warn("only the first image of the FITS file is zoomed; the others are copied as they are")
    if frames[0].geotiff:
        warn("the georeferencing is left out, as it would not fit the zoomed image")
    return [
        replace(
            frame,
            pixels=np.broadcast_to(frame.pixels[0, 0], np.multiply(frame.pixels.shape, (factor, factor, 1))),
            alpha=None if frame.alpha is None else _enlarged_alpha(frame.alpha, factor, origin),
            resolution=(old := frame.resolution) and old._replace(x=old.x * factor, y=old.y * factor),
            geotiff=(),
            fits=fits,
        )
        for frame in frames
    ]


def _enlarged_alpha(alpha: Plane, factor: int, origin: float) -> Num[np.ndarray, "rows columns"]:
    from scipy import ndimage

    # Linear, because a sharper filter would ring and open holes beside opaque edges.
    shape = (factor * alpha.shape[0], factor * alpha.shape[1])
    values = ndimage.affine_transform(
        alpha.astype(np.float64), np.eye(2) / factor, -origin / factor, shape, order=1, mode="nearest"
    )
    return cast(values, alpha.dtype)


def _enlarged_header(header: Any, factor: int, origin: float) -> Any:
    """Rewrite the world coordinates for pixel numbers p' = factor * p + shift, counted from 1."""
    header = header.copy()
    shift = 1 + origin - factor
    numeric = {
        key for key in header if key.startswith(("C", "PC", "A", "B", "LT")) and _is_number(header, key)
    }

    # A header may hold alternative systems, marked by a letter, and may leave keywords at their defaults.
    systems = {
        found[1] for key in header if (found := re.fullmatch(r"(?:CRPIX|CDELT|CTYPE)[12]([A-Z]?)", key))
    }
    for system in sorted(systems):
        has_matrix = any(re.fullmatch(rf"CD\d_\d{system}", key) for key in numeric)
        for axis in (1, 2):
            centre, step = f"CRPIX{axis}{system}", f"CDELT{axis}{system}"
            header[centre] = factor * (header[centre] if centre in numeric else 0.0) + shift
            if step in numeric or not has_matrix:
                header[step] = (header[step] if step in numeric else 1.0) / factor

    for key in numeric:
        if re.fullmatch(r"CD\d_[12][A-Z]?|PC[3-9]_[12][A-Z]?", key):
            header[key] /= factor
        elif re.fullmatch(r"PC[12]_[3-9][A-Z]?|LTM[12]_[12]|[AB]_DMAX", key):
            header[key] *= factor
        elif re.fullmatch(r"LTV[12]", key):
            header[key] = factor * header[key] + shift
        elif term := re.fullmatch(r"[AB]P?_(\d+)_(\d+)", key):  # SIP distortion polynomials
            header[key] *= float(factor) ** (1 - int(term[1]) - int(term[2]))
    if any(_UNSCALABLE.fullmatch(key) for key in header):
        warn("the distortion table or plate solution in the FITS header does not fit the zoomed image")
    return header


def _is_number(header: Any, key: str) -> bool:
    from astropy.io.fits import VerifyError

    try:
        return isinstance(header[key], int | float)
    except VerifyError:
        return False
