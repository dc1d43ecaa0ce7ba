"""The names of the presets, the constants that a caller may replace in them, and their rules."""

import dataclasses
from typing import Any, NamedTuple

from plejax.spec.checks import choice, integer, number

PRESETS = ("fast", "balanced", "best", "paper")
"""The names that a task's `preset` may have: "fast", "balanced" (the default), "best" and "paper"."""


@dataclasses.dataclass(frozen=True)
class Preset:
    """A named preset with some of its constants replaced, for ablations and sweeps.

    Examples:
        >>> import plejax
        >>> plejax.Preset("paper", iterations=2)
        Preset(name='paper', patch_size=None, epsilon=None, iterations=2)
    """

    name: str = "balanced"
    """One of `PRESETS`."""
    _: dataclasses.KW_ONLY
    patch_size: int | None = None
    """The side of the mixture's patches. In the paper's deblurring, it is the side of their observed
    centre."""
    epsilon: float | None = None
    """Added to the diagonal of the mixture's covariances, on a scale of 0 to 255."""
    iterations: int | None = None
    """How many times Gaussians are selected and re-estimated."""

    def __post_init__(self) -> None:
        choice("preset", self.name, PRESETS)
        for field, least in (("patch_size", 2), ("iterations", 1)):
            if getattr(self, field) is not None:
                object.__setattr__(self, field, integer(field, getattr(self, field), least))
        if self.patch_size is not None and self.patch_size > 16:
            raise ValueError(f"patch_size must be at most 16, not {self.patch_size}")
        if self.epsilon is not None:
            object.__setattr__(self, "epsilon", number("epsilon", self.epsilon))


class Rules(NamedTuple):
    """How presets differ apart from their recipes."""

    as_in_paper: bool = False
    """Whether to run the paper's algorithm: exact MAP-EM on patches that keep their means, with a blur undone
    patch by patch and in each channel separately."""
    region: int | None = None
    """The side of regions that overlap by half and whose results are averaged, or None for ordinary tiles."""
    layers: bool = True
    """Whether `pipeline.layers` treats highlights, clipped pixels, copied channels and the like
    separately."""
    noise_models: bool = True
    """Whether the preset accepts other noise than white noise of one sigma."""
    fits_zoom: bool = True
    """Whether a zoom estimates the noise and the downscaling filter from the image, instead of using fixed
    ones."""
    volumes: bool = True
    """Whether the preset accepts volumes."""
    full_colour: bool = False
    """Whether correlated noise is removed from all three colours at two scales, which takes twice as long."""


# The rules of the presets that do not use the defaults, by name.
_RULES = {
    "best": Rules(full_colour=True),
    "paper": Rules(
        as_in_paper=True, region=128, layers=False, noise_models=False, fits_zoom=False, volumes=False
    ),
}


def rules_of(preset: Preset) -> Rules:
    return _RULES.get(preset.name, Rules())


def read_preset(preset: Any, directions: Any, mixture: Any) -> tuple[Preset, int | None]:
    """Check the keywords `preset` and `directions`, and return them as a `Preset` and an integer or None.

    A `mixture` fixes the directions and the patch size, so giving one together with either raises ValueError.
    """
    preset = preset if isinstance(preset, Preset) else Preset(preset)
    if mixture is not None and (directions is not None or preset.patch_size is not None):
        raise ValueError("a mixture fixes the directions and the patch size; pass one or the other")
    return preset, None if directions is None else integer("directions", directions, 0)
