"""The names of the presets, and the constants that a caller may replace."""

import dataclasses
from typing import Any, NamedTuple

from plejax.spec.checks import choice, integer, number

PRESETS = ("fast", "balanced", "best", "paper")


@dataclasses.dataclass(frozen=True)
class Preset:
    """A named preset with some of its constants replaced, for ablations and sweeps.

    >>> Preset("paper", iterations=2)
    Preset(name='paper', patch_size=None, epsilon=None, iterations=2)
    """

    name: str = "balanced"
    _: dataclasses.KW_ONLY
    patch_size: int | None = None
    """The side of the mixture's patches; in the paper's deblurring, of their observed centre."""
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
    """What a preset does besides running its recipes."""

    as_in_paper: bool = False
    """Exact MAP-EM on patches with their means, and a blur undone patch by patch in each channel alone."""
    region: int | None = None
    """The side of half-overlapped regions whose results are averaged. None means ordinary tiles."""
    layers: bool = True
    """Whether highlights, clipped pixels, copied channels and the like are taken out of the solver's way."""
    noise_models: bool = True
    """Whether it knows any other noise than white noise of one sigma."""
    fits_zoom: bool = True
    """Whether a zoom estimates its noise and its resizer, and does not take fixed ones."""
    volumes: bool = True


_RULES = {
    "paper": Rules(
        as_in_paper=True, region=128, layers=False, noise_models=False, fits_zoom=False, volumes=False
    )
}


def rules_of(preset: Preset) -> Rules:
    return _RULES.get(preset.name, Rules())


def read_preset(preset: Any, directions: Any, mixture: Any) -> tuple[Preset, int | None]:
    """The preset and the directions, checked against each other and a given mixture."""
    preset = preset if isinstance(preset, Preset) else Preset(preset)
    if mixture is not None and (directions is not None or preset.patch_size is not None):
        raise ValueError("a mixture fixes the directions and the patch size; pass one or the other")
    return preset, None if directions is None else integer("directions", directions, 0)
