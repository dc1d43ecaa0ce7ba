"""The optics and the voxel size of a document, from what the user states and what its file does."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from plejax.io.document import Document
from plejax.io.grid import METRES, Grid
from plejax.spec.checks import warn
from plejax.spec.microscope import microscope_psf
from plejax.spec.optics import AIRY_DIAMETER, MAX_PINHOLE_AU, MODES, Optics, StatedOptics, checked_optics

# The pinhole of a confocal microscope for which none is stated. It is the usual setting.
_DEFAULT_PINHOLE_AU = 1.0
# A file's pinhole that comes out smaller than this would pass almost no light, so it is not believed.
_MIN_STATED_PINHOLE_AU = 0.1


class Microscope(NamedTuple):
    """All that determines a document's kernels."""

    spacing_um: tuple[float, ...]
    channels: tuple[Optics, ...]
    """The optics of each channel, or a single one if all channels share them."""

    def kernels(self) -> tuple[Float[np.ndarray, "*k"], ...]:
        """The kernel of each of `channels`."""
        return tuple(microscope_psf(self.spacing_um, **optics._asdict()) for optics in self.channels)


def microscope_of(
    document: Document, given: Sequence[StatedOptics], spacing_um: Sequence[float] | None
) -> Microscope:
    """Complete the user's optics and spacing from the document's metadata, and then by the defaults.

    `given` holds one statement for all channels, or one for each. Raises ValueError if something is unknown
    that has no default.
    """
    count = document.channels
    if len(given) not in (1, count):
        raise ValueError(f"has {count} channel(s), and the optics are given for {len(given)}")
    pairs = zip(list(given) * (count // len(given)), _stated_in(document), strict=True)
    channels = tuple(
        _settled(ours, theirs, f" of channel {index + 1}" if count > 1 else "")
        for index, (ours, theirs) in enumerate(pairs)
    )
    if any(ours.excitation_nm for ours in given) and not any(optics.excitation_nm for optics in channels):
        warn("--excitation has no effect on a widefield kernel; give --mode confocal if that is meant")
    return Microscope(_spacing(document, spacing_um), channels[:1] if len(set(channels)) == 1 else channels)


def with_spacing_um(document: Document, spacing_um: Sequence[float]) -> Document:
    """A copy with these sides in micrometres along z, y and x. Two leave a volume as it is."""
    axes = document.image_axes.removeprefix("T")
    if len(spacing_um) < len(axes):
        return document
    sides = dict(zip(axes, spacing_um[-len(axes) :], strict=True))
    return replace(document, grid=Grid(sides, dict.fromkeys(sides, 0.0), "micrometer", in_header=False))


def _stated_in(document: Document) -> list[StatedOptics]:
    """What the file says of each of the document's channels."""
    # These import tifffile, which `--help` should not wait for.
    from plejax.io.metadata import optics as ome
    from plejax.io.metadata.tiff import first_page

    page = first_page(document.tiff)
    stated = ome.read(page and page.description) or [StatedOptics()]
    if len(stated) == document.channels:
        return stated
    # The channels cannot be matched, so only what they all have in common is used.
    common = (values[0] if len(set(values)) == 1 else None for values in zip(*stated, strict=True))
    return [StatedOptics._make(common)] * document.channels


def _settled(given: StatedOptics, in_file: StatedOptics, which: str) -> Optics:
    """One channel's optics. `which` names the channel in messages."""
    stated = given.over(in_file)
    if stated.na is None or stated.wavelength_nm is None:
        needed = [("numerical aperture", "--na")] * (stated.na is None)
        needed += [(f"emission wavelength{which}", "--wavelength")] * (stated.wavelength_nm is None)
        names, options = zip(*needed, strict=True)
        raise ValueError(f"does not state the {' or the '.join(names)}; give {' and '.join(options)}")
    mode = given.mode or ("confocal" if given.pinhole_au is not None else in_file.mode)
    mode = mode or ("confocal" if in_file.pinhole_um else "widefield")
    if mode not in MODES:
        raise ValueError(
            f"the acquisition mode{which} is {mode}, which has no model; give --psf, or choose one by --mode"
        )
    widefield = checked_optics(stated.na, stated.wavelength_nm, stated.immersion_index, None, None)
    if mode == "widefield":
        return widefield
    pinhole = _pinhole_in_file(stated, widefield) if stated.pinhole_au is None else stated.pinhole_au
    return checked_optics(
        stated.na, stated.wavelength_nm, stated.immersion_index, pinhole, stated.excitation_nm
    )


def _pinhole_in_file(stated: StatedOptics, optics: Optics) -> float:
    """The file's pinhole in Airy units, or the default if it has none that can be converted.

    OME has no field for a scan head's own magnification, so a converted size comes with a warning.
    """
    if stated.pinhole_um is None:
        return _DEFAULT_PINHOLE_AU
    if stated.magnification:
        airy_unit_um = AIRY_DIAMETER * optics.wavelength_nm / 1000 / optics.na
        pinhole = stated.pinhole_um / stated.magnification / airy_unit_um
        if _MIN_STATED_PINHOLE_AU <= pinhole <= MAX_PINHOLE_AU:
            warn(
                "its pinhole is converted to Airy units by the objective's magnification alone; "
                "if the scan head magnifies too, give --pinhole"
            )
            return pinhole
    warn(
        f"its pinhole of {stated.pinhole_um:g} micrometres cannot be converted to Airy units; give --pinhole"
    )
    return _DEFAULT_PINHOLE_AU


def _spacing(document: Document, given: Sequence[float] | None) -> tuple[float, ...]:
    """The sides in micrometres along z, y and x; along y and x for a picture, a film, or two `given`."""
    axes, grid = document.image_axes.removeprefix("T"), document.grid
    if given:
        return tuple(given[-len(axes) :])
    if not (grid and grid.unit and set(axes) <= set(grid.sides)):
        raise ValueError(
            f"does not state the size of its {'voxels' if 'Z' in axes else 'pixels'} in a unit of length; "
            f"give --spacing {','.join(axes)} in micrometres"
        )
    return tuple(grid.sides[axis] * (METRES[grid.unit] / METRES["micrometer"]) for axis in axes)
