"""What a FITS header says about the pixels, and keeping it true of a zoom."""

import re
import warnings
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from astropy import units, wcs
from astropy.io.fits import Header, VerifyError

from plejax.io.errors import warn
from plejax.io.grid import Grid, Zoom

# Keywords of distortion tables and plate solutions, which are tied to the detector's own pixels.
_UNSCALABLE = re.compile(r"CPDIS\d.*|CQDIS\d.*|D2IM.*|AMDX1")
# Keywords that give a pixel's size along the first axis, or along both; and along the second.
_PIXEL_SIZES = {1: r"XPIXSZ|PIXSIZE1?|PIXSCALE?|PIXSCAL1|SECPIX1?", 2: r"YPIXSZ|PIXSIZE2|PIXSCAL2|SECPIX2"}


class Hdu(NamedTuple):
    """The header of a FITS image, the lengths of its axes beyond the first two, and the other HDUs."""

    header: Header
    leading_shape: tuple[int, ...]
    before: bytes = b""
    after: bytes = b""
    other_images: bool = False

    @property
    def numbers(self) -> dict[str, int]:
        """FITS's numbers for the axes X, Y and Z. Depth is the first further axis that is longer than 1."""
        deep = [number for number, length in enumerate(reversed(self.leading_shape), 3) if length > 1]
        return dict(zip("XYZ", (1, 2, *deep), strict=False))

    def names(self) -> list[str]:
        return ["FITS header"]

    def zoomed(self, zoom: Zoom) -> "Hdu":
        if self.other_images:
            warn("only the first image of the FITS file is zoomed; the others are copied as they are")
        leading = list(self.leading_shape)
        if "Z" in self.numbers:
            leading[2 - self.numbers["Z"]] *= zoom.factor("Z")
        moves = {
            number: _Move(zoom.factor(axis), zoom.from_centre(axis, -1) + 1)
            for axis, number in self.numbers.items()
            if zoom.factor(axis) > 1
        }
        return self._replace(header=_zoomed_header(self.header, moves), leading_shape=tuple(leading))

    def place_only(self) -> "Hdu":
        return self._replace(before=b"", after=b"")

    def grid(self) -> Grid | None:
        """A cube's voxels as astropy finds them, if its three axes have units that can be compared."""
        with suppress(Exception):  # wcslib fails in many ways on headers that break the standard.
            world = wcs.WCS(self.header.copy())
            steps = wcs.utils.proj_plane_pixel_scales(world)
            lengths = {axis: steps[n - 1] * world.wcs.cunit[n - 1] for axis, n in self.numbers.items()}
            if (unit := lengths["X"].unit) != units.dimensionless_unscaled and "Z" in lengths:
                sides = {axis: length.to_value(unit) for axis, length in lengths.items()}
                return Grid.stated(sides, dict.fromkeys(sides, str(unit)))
        return None


class _Move(NamedTuple):
    """A pixel number p, which FITS counts from 1, becomes `factor` * p + `shift`."""

    factor: int = 1
    shift: float = 0.0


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


def _zoomed_header(old: Header, moves: dict[int, _Move]) -> Header:
    """Rewrite world coordinates for the axes that move.

    astropy would spell the whole system anew, and drop what it does not know, so the cards are edited in
    place. astropy then checks the result.
    """
    header, own = old.copy(), "".join(map(str, moves))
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
        for axis, (factor, shift) in moves.items():
            centre, step = f"CRPIX{axis}{system}", f"CDELT{axis}{system}"
            header[centre] = factor * (header[centre] if centre in numeric else 0.0) + shift
            if step in numeric or by_steps:
                header[step] = (header[step] if step in numeric else 1.0) / factor
    for key, name in numeric.items():
        if (new := _zoomed_value(name, old[key], moves)) != old[key]:
            header[key] = new
    if moves.keys() & {1, 2} and any(_UNSCALABLE.fullmatch(key) for key in header):
        warn("the distortion table or plate solution in the FITS header does not fit the zoomed image")
    elif not all(_agree(old, header, system or " ", moves) for system in systems):
        warn("the world coordinates in the FITS header are of a kind that could not be rescaled")
    return header


def _zoomed_value(name: str, old: float, moves: dict[int, _Move]) -> float:
    """The new value of any card but CRPIX and CDELT."""

    def factor(axis: str | int) -> float:
        return float(moves.get(int(axis), _Move()).factor)

    if found := re.fullmatch(r"CD\d_(\d)[A-Z]?", name):
        return old / factor(found[1])
    if found := re.fullmatch(r"PC(\d)_(\d)[A-Z]?", name):  # CDELT has taken the factor of its row.
        return old * (factor(found[1]) / factor(found[2]))
    if found := re.fullmatch(r"LTM(\d)_\d", name):  # IRAF's map from the detector's pixels to the image's
        return old * factor(found[1])
    if found := re.fullmatch(r"LTV(\d)", name):
        return old * factor(found[1]) + moves.get(int(found[1]), _Move()).shift
    if found := re.fullmatch(r"([AB])(?:_DMAX|P?_(\d+)_(\d+))", name):  # SIP's distortion polynomials
        powers = factor(1) ** int(found[2] or 0) * factor(2) ** int(found[3] or 0)
        return old * factor(1 if found[1] == "A" else 2) / powers
    return next((old / factor(axis) for axis, keys in _PIXEL_SIZES.items() if re.fullmatch(keys, name)), old)


def _agree(old: Header, new: Header, system: str, moves: dict[int, _Move]) -> bool:
    """Whether astropy finds the corners where they were. What it cannot read has nothing to compare."""
    with warnings.catch_warnings(action="ignore"), suppress(Exception):
        before, after = (wcs.WCS(header.copy(), key=system) for header in (old, new))
        axes = range(1, before.naxis + 1)
        corners = 1 + np.vstack([np.zeros(len(axes)), np.diag([old.get(f"NAXIS{axis}", 0) for axis in axes])])
        factors, shifts = np.transpose([moves.get(axis, _Move()) for axis in axes])
        places = before.all_pix2world(corners, 1)
        slack = 1e-4 * np.abs(places - places[0]).max()
        moved = after.all_pix2world(factors * corners + shifts, 1)
        return bool(np.allclose(moved, places, rtol=1e-12, atol=slack, equal_nan=True))
    return True
