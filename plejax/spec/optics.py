"""A microscope's optics: what a user or a file states of them, and the checked whole."""

from typing import Any, NamedTuple

from plejax.spec.checks import number

# The diameter of the Airy disc, which is one Airy unit, in units of wavelength / NA.
AIRY_DIAMETER = 1.22
# The refractive index of each immersion medium, in green light.
IMMERSION_INDICES = {"air": 1.0, "water": 1.333, "silicone": 1.406, "glycerol": 1.456, "oil": 1.515}
# The kinds of microscope that have a model.
MODES = ("widefield", "confocal")
# A larger pinhole is taken for one in micrometres. It would not section the sample at all.
MAX_PINHOLE_AU = 10.0
# Few water objectives have a higher NA than this, and few oil objectives a lower one.
_MAX_WATER_NA = 1.2
# No immersion medium has a higher refractive index.
_MAX_INDEX = 2.0
# No objective has a lower NA.
_MIN_NA = 0.005
# Glass and air absorb shorter wavelengths, so a smaller number is in micrometres or metres.
_MIN_WAVELENGTH_NM = 200.0
# Fluorescence is not imaged at longer wavelengths, so a larger number is in ångströms.
_MAX_WAVELENGTH_NM = 2000.0


class StatedOptics(NamedTuple):
    """What the user or a file says of one channel's optics. Whatever is not stated is None."""

    na: float | None = None
    wavelength_nm: float | None = None
    immersion_index: float | None = None
    mode: str | None = None
    """One of `MODES`, or a file's own name for another kind of microscope."""
    excitation_nm: float | None = None
    pinhole_au: float | None = None
    pinhole_um: float | None = None
    """The pinhole's physical diameter, as files state it."""
    magnification: float | None = None
    """The objective's, which projects `pinhole_um` into the sample."""

    def over(self, other: "StatedOptics") -> "StatedOptics":
        """These optics, with whatever they leave open taken from `other`."""
        return other._replace(**{name: value for name, value in self._asdict().items() if value is not None})


class Optics(NamedTuple):
    """Complete and possible optics. The fields are the keywords of `microscope_psf`."""

    na: float
    wavelength_nm: float
    immersion_index: float
    pinhole_au: float | None
    """None for a widefield microscope, as is `excitation_nm`."""
    excitation_nm: float | None


def checked_optics(
    na: Any, wavelength_nm: Any, immersion_index: Any, pinhole_au: Any, excitation_nm: Any
) -> Optics:
    """Check the keywords of `microscope_psf`, and fill in their defaults."""
    na, emission = number("na", na, positive=True), _wavelength("wavelength_nm", "emission", wavelength_nm)
    if not _MIN_NA <= na < _MAX_INDEX:
        raise ValueError(f"no objective has a numerical aperture of {na:g}; most lie between 0.1 and 1.5")
    if immersion_index is None:
        immersion_index = IMMERSION_INDICES["air" if na < 1 else "water" if na <= _MAX_WATER_NA else "oil"]
    index = number("immersion_index", immersion_index)
    if not 1 <= index <= _MAX_INDEX:
        raise ValueError(f"the immersion's refractive index must be from 1 to {_MAX_INDEX:g}, not {index:g}")
    if na >= index:
        raise ValueError(
            f"a numerical aperture of {na:g} needs an immersion medium of a higher refractive index than "
            f"{index:g}; correct it, or give immersion_index="
        )
    if pinhole_au is None:
        if excitation_nm is not None:
            raise ValueError("the excitation shapes only a confocal kernel; give pinhole_au too, or neither")
        return Optics(na, emission, index, None, None)

    if (pinhole := number("pinhole_au", pinhole_au)) > MAX_PINHOLE_AU:
        raise ValueError(
            f"the pinhole must be in Airy units, from 0 to {MAX_PINHOLE_AU:g} and usually 1; got {pinhole:g}"
        )
    excitation = _wavelength(
        "excitation_nm", "excitation", emission if excitation_nm is None else excitation_nm
    )
    if excitation > emission:
        raise ValueError(
            f"the excitation wavelength, {excitation:g} nm, is longer than the emission's, {emission:g} nm; "
            "they may be swapped, and multiphoton excitation has no model"
        )
    return Optics(na, emission, index, pinhole, excitation)


def _wavelength(name: str, role: str, value: Any) -> float:
    wavelength = number(name, value, positive=True)
    if not _MIN_WAVELENGTH_NM <= wavelength <= _MAX_WAVELENGTH_NM:
        raise ValueError(
            f"the {role} wavelength must be in nanometres, from {_MIN_WAVELENGTH_NM:g} to "
            f"{_MAX_WAVELENGTH_NM:g}; got {wavelength:g}"
        )
    return wavelength
