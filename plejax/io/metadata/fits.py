"""What a FITS header says about the pixels, and how its world coordinates (WCS) change in a zoom."""

import re
import warnings
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
from astropy import units, wcs
from astropy.io.fits import Header, VerifyError

from plejax.io.errors import warn
from plejax.io.grid import Grid, Zoom

# The keywords of distortion tables and plate solutions. These refer to the detector's own pixels and cannot
# be rescaled, so a zoom warns of them.
_UNSCALABLE_KEYWORDS = re.compile(r"CPDIS\d.*|CQDIS\d.*|D2IM.*|AMDX1")
# For FITS axes 1 and 2, the keywords that state a pixel's size, which a zoom divides by its factor. Keywords
# that apply to both axes are listed under axis 1.
_PIXEL_SIZE_KEYWORDS = {
    1: r"XPIXSZ|PIXSIZE1?|PIXSCALE?|PIXSCAL1|SECPIX1?",
    2: r"YPIXSZ|PIXSIZE2|PIXSCAL2|SECPIX2",
}


class Hdu(NamedTuple):
    """The metadata of a FITS image HDU (header-data unit), together with the rest of its file."""

    header: Header
    leading_shape: tuple[int, ...]
    """The lengths of the image's axes before its rows and columns, in NumPy's order."""
    before: bytes = b""
    """The bytes of the HDUs before the image, which are copied to the output."""
    after: bytes = b""
    """The bytes of the HDUs after the image, which are copied to the output."""
    other_images: bool = False
    """Whether the file holds further images, which a zoom leaves at their old size."""

    @property
    def numbers(self) -> dict[str, int]:
        """The FITS axis number, from 1, of X, Y and any Z. Z is the first further axis longer than 1."""
        deep = [number for number, length in enumerate(reversed(self.leading_shape), 3) if length > 1]
        return dict(zip("XYZ", (1, 2, *deep), strict=False))

    def names(self) -> list[str]:
        return ["FITS header"]

    def zoomed(self, zoom: Zoom) -> "Hdu":
        if self.other_images:
            warn("only the first image of the FITS file is zoomed; the others are copied as they are")
        leading = list(self.leading_shape)
        if "Z" in self.numbers:
            leading[2 - self.numbers["Z"]] = zoom.length("Z", leading[2 - self.numbers["Z"]])
        axis_zooms = {
            number: _AxisZoom(zoom.factor(axis), zoom.from_centre(axis, -1) + 1)
            for axis, number in self.numbers.items()
            if zoom.factor(axis) > 1
        }
        return self._replace(header=_zoomed_header(self.header, axis_zooms), leading_shape=tuple(leading))

    def place_only(self) -> "Hdu":
        return self._replace(before=b"", after=b"")

    def grid(self) -> Grid | None:
        """A cube's voxel size from its world coordinates; None unless its axes have compatible units."""
        with suppress(Exception):  # wcslib fails in many ways on headers that break the standard.
            world = wcs.WCS(self.header.copy())
            steps = wcs.utils.proj_plane_pixel_scales(world)
            lengths = {axis: steps[n - 1] * world.wcs.cunit[n - 1] for axis, n in self.numbers.items()}
            if (unit := lengths["X"].unit) != units.dimensionless_unscaled and "Z" in lengths:
                sides = {axis: length.to_value(unit) for axis, length in lengths.items()}
                return Grid.stated(sides, dict.fromkeys(sides, str(unit)))
        return None


class _AxisZoom(NamedTuple):
    """A zoom along one axis: the pixel coordinate p, counted from 1, becomes `factor` * p + `shift`."""

    factor: float = 1.0
    shift: float = 0.0


def value(header: Header, key: str) -> Any:
    """The value of a header card; None if the card is absent or breaks the standard."""
    with suppress(VerifyError):
        return header.get(key)
    return None


def bayer_pattern(header: Header) -> str | None:
    """The colours of the first 2x2 stored pixels, from BAYERPAT and its offsets; None if there is none."""
    name = str(value(header, "BAYERPAT")).strip().upper()
    if name not in ("RGGB", "BGGR", "GRBG", "GBRG"):
        return None
    shifts = [value(header, key) for key in ("YBAYROFF", "XBAYROFF")]
    shifts = [int(shift) if isinstance(shift, int | float) else 0 for shift in shifts]
    return "".join(np.roll(np.reshape(list(name), (2, 2)), shifts, (0, 1)).ravel())


def _zoomed_header(old: Header, axis_zooms: dict[int, _AxisZoom]) -> Header:
    """A copy of the header with its world coordinates rescaled. `axis_zooms` is keyed by FITS axis number.

    Writing the header through astropy's WCS would rewrite every card and drop those that it does not know, so
    the cards are edited one by one. astropy then checks the result.
    """
    header, axis_digits = old.copy(), "".join(map(str, axis_zooms))
    # CD001001 is an older spelling of CD1_1.
    numeric = {
        key: re.sub(r"^(CD|PC)0{1,2}(\d)_?0{1,2}(\d)", r"\1\2_\3", key)
        for key in header
        if type(value(header, key)) in (int, float)
    }

    def has(pattern: str) -> bool:
        return any(re.fullmatch(pattern, name) for name in numeric.values())

    # A header may hold several world coordinate systems, each marked by a letter. They are found by any
    # of their keywords, since those that a zoom changes may have been left at their defaults.
    systems = {
        found[1]
        for key in header
        if (found := re.fullmatch(rf"(?:CRPIX|CDELT|CTYPE)[{axis_digits}]([A-Z]?)", key))
    }
    for system in sorted(systems):
        uses_cdelt = has(rf"PC\d_\d{system}") or not has(rf"CD\d_\d{system}")
        for axis, (factor, shift) in axis_zooms.items():
            centre, step = f"CRPIX{axis}{system}", f"CDELT{axis}{system}"
            header[centre] = factor * (header[centre] if centre in numeric else 0.0) + shift
            if step in numeric or uses_cdelt:
                header[step] = (header[step] if step in numeric else 1.0) / factor
    for key, name in numeric.items():
        if (new := _zoomed_value(name, old[key], axis_zooms)) != old[key]:
            header[key] = new
    if axis_zooms.keys() & {1, 2} and any(_UNSCALABLE_KEYWORDS.fullmatch(key) for key in header):
        warn("the distortion table or plate solution in the FITS header does not fit the zoomed image")
    elif not all(_same_world_coordinates(old, header, system or " ", axis_zooms) for system in systems):
        warn("the world coordinates in the FITS header are of a kind that could not be rescaled")
    return header


def _zoomed_value(name: str, old: float, axis_zooms: dict[int, _AxisZoom]) -> float:
    """The value of a numeric card after the zoom. CRPIX and CDELT are left to `_zoomed_header`."""

    def factor(axis: str | int) -> float:
        return float(axis_zooms.get(int(axis), _AxisZoom()).factor)

    if found := re.fullmatch(r"CD\d_(\d)[A-Z]?", name):
        return old / factor(found[1])
    # Row i of PC is multiplied by CDELTi, which has already been divided by that axis's factor.
    if found := re.fullmatch(r"PC(\d)_(\d)[A-Z]?", name):
        return old * (factor(found[1]) / factor(found[2]))
    if found := re.fullmatch(r"LTM(\d)_\d", name):  # IRAF's map from the detector's pixels to the image's
        return old * factor(found[1])
    if found := re.fullmatch(r"LTV(\d)", name):
        return old * factor(found[1]) + axis_zooms.get(int(found[1]), _AxisZoom()).shift
    if found := re.fullmatch(r"([AB])(?:_DMAX|P?_(\d+)_(\d+))", name):  # SIP's distortion polynomials
        powers = factor(1) ** int(found[2] or 0) * factor(2) ** int(found[3] or 0)
        return old * factor(1 if found[1] == "A" else 2) / powers
    return next(
        (old / factor(axis) for axis, keys in _PIXEL_SIZE_KEYWORDS.items() if re.fullmatch(keys, name)), old
    )


def _same_world_coordinates(old: Header, new: Header, system: str, axis_zooms: dict[int, _AxisZoom]) -> bool:
    """Whether corners of the image have the same world coordinates under the old and the new header.

    Returns True if astropy cannot read the headers, since there is then nothing to compare.
    """
    with warnings.catch_warnings(action="ignore"), suppress(Exception):
        before, after = (wcs.WCS(header.copy(), key=system) for header in (old, new))
        axes = range(1, before.naxis + 1)
        corners = 1 + np.vstack([np.zeros(len(axes)), np.diag([old.get(f"NAXIS{axis}", 0) for axis in axes])])
        factors, shifts = np.transpose([axis_zooms.get(axis, _AxisZoom()) for axis in axes])
        expected = before.all_pix2world(corners, 1)
        tolerance = 1e-4 * np.abs(expected - expected[0]).max()
        moved = after.all_pix2world(factors * corners + shifts, 1)
        return bool(np.allclose(moved, expected, rtol=1e-12, atol=tolerance, equal_nan=True))
    return True
