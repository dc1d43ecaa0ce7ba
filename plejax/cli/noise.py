"""What the command line says about noise, and estimating it where it says nothing."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Literal

import click

import plejax
from plejax.cli.missing import Marks, masked
from plejax.cli.report import say, warnings_about
from plejax.io import formats, volumes
from plejax.io.formats import JPEG
from plejax.io.picture import blaming

# When a task removes noise that no option mentions.
Unasked = Literal["always", "in a JPEG", "never"]

_FIELDS = {"gain": "gain", "read": "read_noise", "offset": "offset"}


class NoiseOption(click.ParamType):
    """The word auto, a sensor's figures, or a picture to measure."""

    name = "noise"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        if value == "auto":
            return value
        if "=" not in value or Path(value).exists():
            return Path(value)
        try:
            pairs = (field.split("=") for field in value.split(","))
            figures = {_FIELDS[name.strip()]: float(number) for name, number in pairs}
            return plejax.Noise.from_gain(**{"gain": 0.0, **figures})
        except (KeyError, ValueError):
            self.fail(
                f"{value} is not like gain=2,read=1.5,offset=100, with gain and read from 0.", param, ctx
            )


def measure_file(path: Path, marks: Marks, limit: float, pattern: str | None, volume: bool) -> plejax.Noise:
    """The noise of a file's first frame, or of its first volume."""
    with warnings_about(path), blaming(path):
        if volumes.is_volume(path) or (volume and volumes.is_deep(path, limit)):
            image = (stack := volumes.read(path, limit)).values[0]
            missing = None if marks.nodata is None else marks.at_nodata(image, stack.step)
        else:
            frames = formats.read(path, limit)[:1]
            image, missing = masked(frames[0], Marks(nodata=marks.nodata).find(path, frames, limit)[0]), None
        axis: Any = -1 if image.ndim > 2 else "auto"
        noise = plejax.estimate_noise(image, missing, pattern=pattern, channel_axis=axis)
    _report(str(path), noise)
    return noise


@dataclass(frozen=True)
class NoiseChoice:
    """The options --sigma, --noise and --strength."""

    sigma: float | tuple[float, ...] | None
    noise: plejax.Noise | Literal["auto"] | None
    strength: float
    printed: bool
    """The paper's preset knows only white noise, which it estimates itself."""
    in_file_values: bool
    """Whether `noise` was stated, and not measured on pixels."""

    def keywords(
        self,
        image: Any,
        source: Path,
        label: str | None,
        unasked: Unasked,
        unit: float,
        caution: float,
        **hints: Any,
    ) -> dict[str, Any]:
        """The library's keywords for one frame. What is found is said, if there is a `label` to say it of.

        `unit` is a step of the file's own values, and `hints` are for `estimate_noise`.
        """
        noise, is_jpeg = (
            self.noise,
            image.ndim < 4 and formats.format_of(source) is JPEG and not hints.get("pattern"),
        )
        implied = noise is None and self.sigma is None and unasked in ("always", is_jpeg and "in a JPEG")
        if (implied or noise == "auto") and self.strength and not self.printed:
            noise = plejax.estimate_noise(image, jpeg=source if is_jpeg else None, **hints)
            if label:
                _report(label, noise)
            if is_jpeg:
                noise = replace(noise, curves=tuple(curve.scaled(caution) for curve in noise.curves))
        elif isinstance(noise, plejax.Noise) and unit != 1 and self.in_file_values:
            noise = replace(noise, curves=tuple(curve.converted(0, unit) for curve in noise.curves))
        sigma = (
            tuple(unit * part for part in self.sigma)
            if isinstance(self.sigma, tuple)
            else self.sigma and unit * self.sigma
        )
        return {"sigma": sigma, "noise": noise, "strength": self.strength}


def _report(label: str, noise: plejax.Noise) -> None:
    say(f"{label}: found {noise}" + ("" if noise else ", so there is none to remove"))
