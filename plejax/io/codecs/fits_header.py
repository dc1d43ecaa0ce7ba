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


def enlarged(old: Header, factor: int, origin: float) -> Header:
    """Rewrite the world coordinates for pixel numbers p' = factor * p + shift, counted from 1."""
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
        found[1] for key in header if (found := re.fullmatch(r"(?:CRPIX|CDELT|CTYPE)[12]([A-Z]?)", key))
    }
    for system in sorted(systems):
        by_steps = has(rf"PC\d_\d{system}") or not has(rf"CD\d_\d{system}")
        for axis in (1, 2):
            centre, step = f"CRPIX{axis}{system}", f"CDELT{axis}{system}"
            header[centre] = factor * (header[centre] if centre in numeric else 0.0) + shift
            if step in numeric or by_steps:
                header[step] = (header[step] if step in numeric else 1.0) / factor

    for key, name in numeric.items():
        if re.fullmatch(rf"CD\d_[12][A-Z]?|PC[3-9]_[12][A-Z]?|{_PIXEL_SIZES}", name):
            header[key] /= factor
        elif re.fullmatch(r"PC[12]_[3-9][A-Z]?|LTM[12]_[12]|[AB]_DMAX", name):
            header[key] *= factor
        elif re.fullmatch(r"LTV[12]", name):
            header[key] = factor * header[key] + shift
        elif term := re.fullmatch(r"[AB]P?_(\d+)_(\d+)", name):  # SIP distortion polynomials
            header[key] *= float(factor) ** (1 - int(term[1]) - int(term[2]))
    if any(_UNSCALABLE.fullmatch(key) for key in header):
        warn("the distortion table or plate solution in the FITS header does not fit the zoomed image")
    elif not all(_agree(old, header, system or " ", factor, origin) for system in systems):
        warn("the world coordinates in the FITS header are of a kind that could not be rescaled")
    return header


def _agree(old: Header, new: Header, system: str, factor: int, origin: float) -> bool:
    """Whether astropy finds the corners where they were. What it cannot read has nothing to compare."""
    with warnings.catch_warnings(action="ignore"), suppress(Exception):
        before, after = (wcs.WCS(header.copy(), key=system) for header in (old, new))
        corners = np.zeros((3, before.naxis))
        corners[1, 0], corners[2, 1] = old["NAXIS1"], old["NAXIS2"]
        moved = corners.copy()
        moved[:, :2] = factor * corners[:, :2] + origin
        places = before.all_pix2world(corners, 0)
        slack = 1e-4 * np.abs(places - places[0]).max()
        return bool(
            np.allclose(after.all_pix2world(moved, 0), places, rtol=1e-12, atol=slack, equal_nan=True)
        )
    return True
