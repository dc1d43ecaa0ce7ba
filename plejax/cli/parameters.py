"""The types of the command's options."""

import math
from collections.abc import Container
from pathlib import Path
from typing import Any

import click

import plejax
from plejax.spec.mosaic import pattern_name, read_pattern

# The keyword of `Noise.from_gain` for each name in an option like --noise gain=2,read=1.5,offset=100.
_SENSOR_KEYWORDS = {"gain": "gain", "read": "read_noise", "offset": "offset"}


class Finite(click.FloatRange):
    """A float within a range that also rejects NaN and infinity."""

    name = "number"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> float:
        number = super().convert(value, param, ctx)
        if not math.isfinite(number):
            self.fail(f"{value} is not a finite number.", param, ctx)
        return number


class Several(click.ParamType):
    """One value of type `kind`, or a tuple of several that are separated by commas.

    `counts` holds the allowed numbers of values. `words`, such as "auto", are accepted as they are.
    """

    def __init__(self, kind: click.ParamType, counts: Container[int], *words: str) -> None:
        self.name, self._kind, self._counts, self._words = kind.name, kind, counts, words

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        if value in self._words:
            return value
        parts = tuple(self._kind.convert(part, param, ctx) for part in str(value).split(","))
        if len(parts) not in self._counts:
            allowed = "one number, or three" if 1 in self._counts else "three numbers,"
            allowed = "two numbers for y and x, or three" if 2 in self._counts else allowed
            self.fail(f"{value} is not {allowed} for z, y and x.", param, ctx)
        return parts if len(parts) > 1 else parts[0]


class Pattern(click.ParamType):
    """The pattern of a mosaic."""

    name = "pattern"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> str:
        try:
            return pattern_name(read_pattern(value))
        except ValueError as error:
            self.fail(f"{error}.", param, ctx)


class NoiseOption(click.ParamType):
    """The value of --noise: "auto", a `Noise` from its figures, or the path of a sample picture."""

    name = "noise"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        if value == "auto":
            return value
        if "=" not in value or Path(value).exists():
            return Path(value)
        try:
            if value.startswith("rician="):
                return plejax.Noise.rician(float(value.removeprefix("rician=")))
            pairs = (field.split("=") for field in value.split(","))
            figures = {_SENSOR_KEYWORDS[name.strip()]: float(number) for name, number in pairs}
            return plejax.Noise.from_gain(**{"gain": 0.0, **figures})
        except (KeyError, ValueError):
            self.fail(
                f"{value} is not like gain=2,read=1.5,offset=100 or rician=12; only offset may be negative.",
                param,
                ctx,
            )
