"""The options of `deblur` that describe a microscope, and the line that says which optics were used."""

from collections.abc import Callable, Iterable
from typing import Any

import click
import numpy as np

from plejax.cli.parameters import Finite, Several
from plejax.pipeline.microscope import Microscope
from plejax.spec.optics import IMMERSION_INDICES, MODES, StatedOptics

_POSITIVE = Finite(min=0, min_open=True)
_ANY_COUNT = range(1, 2**31)
_OPTIONS = (
    click.option(
        "--microscope",
        is_flag=True,
        help="The blur is that of the microscope that the file describes. The options from --na to "
        "--excitation imply this, and overrule the file.",
    ),
    click.option("--na", type=_POSITIVE, metavar="NA", help="The objective's numerical aperture."),
    click.option(
        "--wavelength",
        type=Several(_POSITIVE, _ANY_COUNT),
        metavar="NM[,NM...]",
        help="The emission wavelength in nanometres: one, or one for each channel.",
    ),
    click.option(
        "--immersion",
        metavar="MEDIUM|INDEX",
        help=f"{', '.join(IMMERSION_INDICES)}, or a refractive index. By default it follows from the NA.",
    ),
    click.option("--mode", type=click.Choice(MODES), help="By default widefield, unless there is a pinhole."),
    click.option(
        "--pinhole",
        type=Several(Finite(min=0), _ANY_COUNT),
        metavar="AU[,AU...]",
        help="The diameter of the confocal pinhole in Airy units; 1 by default.",
    ),
    click.option(
        "--excitation",
        type=Several(_POSITIVE, _ANY_COUNT),
        metavar="NM[,NM...]",
        help="The confocal excitation wavelength in nanometres; by default the emission's.",
    ),
)


def microscope_options(command: Callable[..., None]) -> Callable[..., None]:
    """A decorator that adds the options that `take_optics` reads."""
    for option in reversed(_OPTIONS):
        command = option(command)
    return command


def take_optics(options: dict[str, Any]) -> tuple[StatedOptics, ...]:
    """Remove the microscope's options, and return what they state: once for all channels, or for each.

    The result is empty if none of them was given.
    """
    wanted, na, immersion, mode = (options.pop(name) for name in ("microscope", "na", "immersion", "mode"))
    per_channel = [options.pop(name) for name in ("wavelength", "excitation", "pinhole")]
    if not wanted and all(value is None for value in (na, immersion, mode, *per_channel)):
        return ()
    if mode == "widefield" and per_channel[1:] != [None, None]:
        raise click.UsageError("--pinhole and --excitation are for --mode confocal")
    try:
        columns = np.broadcast_arrays(*(np.array(value, object, ndmin=1) for value in per_channel))
    except ValueError:
        raise click.UsageError(
            "--wavelength, --excitation and --pinhole each take one number, or one for each channel"
        ) from None
    index = None if immersion is None else _immersion_index(immersion)
    return tuple(
        StatedOptics(na, wavelength, index, mode, excitation, pinhole)
        for wavelength, excitation, pinhole in zip(*columns, strict=True)
    )


def _immersion_index(value: str) -> float:
    try:
        return IMMERSION_INDICES.get(value.lower()) or float(value)
    except ValueError:
        raise click.BadParameter(
            f"{value} is neither a refractive index nor one of {', '.join(IMMERSION_INDICES)}.",
            param_hint="'--immersion'",
        ) from None


def described(microscope: Microscope) -> str:
    """The optics in one line. A figure that differs between the channels is listed for each."""

    def listed(values: Iterable[Any], format: str = "") -> str:
        words = ["-" if value is None else f"{value:{format}}" for value in values]
        return words[0] if len(set(words)) == 1 else "/".join(words)

    nas, wavelengths, indices, pinholes, excitations = zip(*microscope.channels, strict=True)
    parts = [
        listed("widefield" if pinhole is None else "confocal" for pinhole in pinholes),
        f"NA {listed(nas, 'g')}",
        f"immersion index {listed(indices, 'g')}",
        f"emission {listed(wavelengths, '.4g')} nm",
    ]
    if any(excitations):
        parts += [f"excitation {listed(excitations, '.4g')} nm", f"pinhole {listed(pinholes, '.3g')} AU"]
    sides = " x ".join(f"{side:.4g}" for side in microscope.spacing_um)
    return ", ".join([*parts, f"{'voxels' if len(microscope.spacing_um) == 3 else 'pixels'} of {sides} um"])
