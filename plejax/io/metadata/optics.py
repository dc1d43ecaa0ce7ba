"""The optics that OME-XML states for each channel of an image."""

import math
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

from plejax.io.grid import METRES, unit_named
from plejax.io.metadata.descriptions import is_ome
from plejax.spec.optics import IMMERSION_INDICES, StatedOptics

# The mode for each of OME's acquisition modes that has a model, and None for the one that says nothing.
_MODES = {
    "WideField": "widefield",
    "LaserScanningConfocalMicroscopy": "confocal",
    "SpinningDiskConfocal": "confocal",
    "Other": None,
}


def read(description: bytes | None) -> list[StatedOptics]:
    """The optics of each sample of a pixel, in the order of the channels; empty unless this is OME-XML."""
    if not description or not is_ome(description):
        return []
    try:
        root = ElementTree.fromstring(description)
    except ElementTree.ParseError:
        return []
    if (image := root.find("{*}Image")) is None:
        return []
    objective, channels = _objective(root, image), []
    for channel in image.findall("{*}Pixels/{*}Channel"):
        mode = channel.get("AcquisitionMode", "Other")
        stated = objective._replace(
            wavelength_nm=_length(channel, "EmissionWavelength", "nanometer"),
            excitation_nm=_length(channel, "ExcitationWavelength", "nanometer"),
            pinhole_um=_length(channel, "PinholeSize", "micrometer"),
            mode=_MODES.get(mode, mode),
        )
        # A colour camera's red, green and blue are one OME channel of three samples.
        channels += [stated] * (3 if channel.get("SamplesPerPixel") == "3" else 1)
    return channels or [objective]


def _objective(root: Element, image: Element) -> StatedOptics:
    """What is stated of the objective that the image refers to, or else of the file's only one."""
    settings = next(iter(image.findall("{*}ObjectiveSettings")), Element("ObjectiveSettings"))
    objectives = root.findall("{*}Instrument/{*}Objective")
    used = [objective for objective in objectives if objective.get("ID") == settings.get("ID")] or objectives
    objective = used[0] if len(used) == 1 else Element("Objective")
    return StatedOptics(
        na=_positive(objective, "LensNA"),
        immersion_index=_positive(settings, "RefractiveIndex")
        or _index_of(settings.get("Medium", ""))
        or _index_of(objective.get("Immersion", "")),
        magnification=_positive(objective, "CalibratedMagnification")
        or _positive(objective, "NominalMagnification"),
    )


def _index_of(medium: str) -> float | None:
    """The refractive index of a medium by OME's name for it; None for "Multi" and "Other"."""
    return IMMERSION_INDICES.get(medium.removesuffix("Dipping").lower())


def _positive(element: Element, name: str) -> float | None:
    """An attribute as a positive number, or None. Many writers put 0 for what they do not know."""
    try:
        value = float(element.get(name, ""))
    except ValueError:
        return None
    return value if 0 < value < math.inf else None


def _length(element: Element, name: str, unit: str) -> float | None:
    """A length converted to `unit`, which is also the schema's default; None if its own is not known."""
    value, stated_unit = _positive(element, name), unit_named(element.get(f"{name}Unit", unit))
    return value * (METRES[stated_unit] / METRES[unit]) if value and stated_unit else None
