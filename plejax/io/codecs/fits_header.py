"""What a FITS header says about the pixels, and keeping it true of a zoom."""

import re
import warnings
from contextlib import suppress
from typing import Any

import numpy as np
from astropy import wcs
from astropy.io.fits import Header, VerifyError

from plejax.io.picture import warn

# Keywords of distortion tables and plate solutions, which are tied to the detector's own pixels.
_UNSCALABLE = re.compile(r"CPDIS\d.*|CQDIS\d.*|D2IM.*|AMDX1")
_PIXEL_SIZES = r"[XY]PIXSZ|PIXSIZE[12]?|PIXSCALE?|PIXSCAL[12]|SECPIX[12]?"


def value(header: Header, key: str) -> Any:
    """None if the card is absent or breaks the standard."""
    with suppress(VerifyError):
        return header.get(key)
    return None


def bayer_pattern(header: Header) -> str | None:
    """The colours of the first 2x2 stored pixels."""
    name = str(value(header, "BAYERPAT")).strip().upper()
    if name not in ("RGGB", "BGGR", "GRBG", "GBRG"):
        return None
    shifts = [value(header, key) for key in ("YBAYROFF", "XBAYROFF")]
    shifts = [int(shift) if isinstance(shift, int | float) else 0 for shift in shifts]
    return "".join(np.roll(np.reshape(list(name), (2, 2)), shifts, (0, 1)).ravel())


def spacing(header: Header) -> tuple[float, ...] | None:
    """A cube's steps along its third, second and first axis, if all three are in one unit."""
    steps, units = ([value(header, f"{key}{axis}") for axis in (3, 2, 1)] for key in ("CDELT", "CUNIT"))
    usable = units[0] and len(set(units)) == 1 and all(type(step) in (int, float) and step for step in steps)
    return tuple(map(abs, steps)) if usable else None


def enlarged(old: Header, factor: int, origin: float, axes: tuple[int, ...] = (1, 2)) -> Header:
    """Rewrite world coordinates for pixel numbers p' = factor * p + shift, counted from 1, along `axes`."""
    own = "".join(map(str, axes))
    header, shift = old.copy(), 1 + origin - factor
    # CD001001 is an older spelling of CD1_1.
    numeric = {
        key: re.sub(r"^(CD|PC)0{1,2}(\d)_?0{1,2}(\d)", r"\1\2_\3", key)
        for key in header
        if type(value(header, key)) in (int, float)
    }

    def has(pattern: str) -> bool:
        return any(re.fullmatch(pattern, name) for name in numeric.values())

    # A header may hold alternative systems, marked by a letter, and may leave keywords at their defaults.
    systems = {
        found[1] for key in header if (found := re.fullmatch(rf"(?:CRPIX|CDELT|CTYPE)[{own}]([A-Z]?)", key))
    }
    for system in sorted(systems):
        by_steps = has(rf"PC\d_\d{system}") or not has(rf"CD\d_\d{system}")
        for axis in axes:
            centre, step = f"CRPIX{axis}{system}", f"CDELT{axis}{system}"
            header[centre] = factor * (header[centre] if centre in numeric else 0.0) + shift
            if step in numeric or by_steps:
                header[step] = (header[step] if step in numeric else 1.0) / factor

    for key, name in numeric.items():
        if re.fullmatch(rf"CD\d_[{own}][A-Z]?|PC[^{own}]_[{own}][A-Z]?", name):
            header[key] /= factor
        elif re.fullmatch(rf"PC[{own}]_[^{own}][A-Z]?|LTM[{own}]_[{own}]", name):
            header[key] *= factor
        elif re.fullmatch(rf"LTV[{own}]", name):
            header[key] = factor * header[key] + shift
        elif 1 not in axes:
            continue
        elif re.fullmatch(_PIXEL_SIZES, name):
            header[key] /= factor
        elif re.fullmatch(r"[AB]_DMAX", name):
            header[key] *= factor
        elif term := re.fullmatch(r"[AB]P?_(\d+)_(\d+)", name):  # SIP distortion polynomials
            header[key] *= float(factor) ** (1 - int(term[1]) - int(term[2]))
    if 1 in axes and any(_UNSCALABLE.fullmatch(key) for key in header):
        warn("the distortion table or plate solution in the FITS header does not fit the zoomed image")
    elif not all(_agree(old, header, system or " ", factor, origin, axes) for system in systems):
        warn("the world coordinates in the FITS header are of a kind that could not be rescaled")
    return header


def _agree(old: Header, new: Header, system: str, factor: int, origin: float, axes: tuple[int, ...]) -> bool:
    """Whether astropy finds the corners where they were. What it cannot read has nothing to compare."""
    with warnings.catch_warnings(action="ignore"), suppress(Exception):
        before, after = (wcs.WCS(header.copy(), key=system) for header in (old, new))
        corners = np.diag([float(old.get(f"NAXIS{axis + 1}", 0)) for axis in range(before.naxis)])
        corners = np.vstack([0 * corners[0], corners])
        moved = np.where(np.isin(np.arange(before.naxis) + 1, axes), factor * corners + origin, corners)
        places = before.all_pix2world(corners, 0)
        slack = 1e-4 * np.abs(places - places[0]).max()
        return bool(
            np.allclose(after.all_pix2world(moved, 0), places, rtol=1e-12, atol=slack, equal_nan=True)
        )
    return True
