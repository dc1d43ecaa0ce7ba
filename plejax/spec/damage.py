"""The whole degradation of an image, as one value."""

import dataclasses
from collections.abc import Iterable

import numpy as np
from jaxtyping import Bool, Float

from plejax.spec.axes import per_axis
from plejax.spec.blurs import as_round
from plejax.spec.checks import choice
from plejax.spec.curve import Curve
from plejax.spec.noise import Noise, white_noise
from plejax.spec.stripes import Stripes

# The kinds of damage that `restore` finds by itself.
KINDS = ("noise", "defects", "stripes", "blur")


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Damage:
    """The model y = mask * (psf * f)[::factor] + stripes + noise + defects, in the image's own units.

    A task states part of it and estimates the rest. `Restoration.damage` is what was undone, so its noise
    is that after `strength`. A `Damage` prints as a description in words.

    Examples:
        >>> import numpy as np
        >>> import plejax
        >>> print(plejax.Damage(factor=(2, 2), psf=np.ones((3, 3)) / 9, sigma=1.5))
        blurred by a 3x3 kernel; subsampled by 2x2; white noise of sigma 1.5
    """

    missing: Bool[np.ndarray, "*s C"] | None = None
    """True for the values of y that were not measured; None if all were."""
    pattern: Bool[np.ndarray, "*period C"] | None = None
    """If the mask repeats, as a mosaic's does, True for the measured values of one period."""
    psf: Float[np.ndarray, "*k"] | None = None
    """The blur kernel, on the grid of f. It sums to 1."""
    psf_grid: Float[np.ndarray, "rows columns h w"] | None = None
    """If the blur varies over the picture, its kernels, as for `core.VaryingBlur`. `psf` is their mean."""
    factor: tuple[int, ...] = (1, 1)
    """Along each axis, y has one sample for this many of f."""
    sigma: float = 0.0
    """The standard deviation of white noise. It is 0 if `noise` describes the noise."""
    noise: Noise | None = None
    """Noise that follows the signal, is correlated, or differs between channels or places."""
    overlay: Bool[np.ndarray, "*s"] | None = None
    """True for the pixels of y that are no part of the picture, such as padding, bars and burnt-in captions.
    They are not measured, do not affect the rest, and are returned as they are."""
    defects: Bool[np.ndarray, "*s C"] | None = None
    """True for the values of y that say nothing of f, such as impulses and hot pixels. They are replaced."""
    stripes: Stripes | None = None
    """The offsets and gains with which the rows or columns of a picture were recorded. It prints, and has no
    other public part."""

    def __str__(self) -> str:
        def sides(lengths: tuple[int, ...]) -> str:
            return "x".join(map(str, lengths))

        terms = []
        if self.psf_grid is not None:
            terms.append(f"blurred by a {sides(self.psf_grid.shape[:2])} grid of kernels")
        elif self.psf is not None:
            terms.append(str(as_round(self.psf) or f"blurred by a {sides(self.psf.shape)} kernel"))
        if np.max(self.factor) > 1:
            terms.append(f"subsampled by {sides(per_axis(self.factor))}")
        if self.missing is not None and self.missing.any():
            period = "" if self.pattern is None else f", with a period of {sides(self.pattern.shape[:-1])}"
            terms.append(f"{100 * self.missing.mean():.3g} % of the values missing{period}")
        if self.defects is not None and self.defects.any():
            terms.append(f"defects in {100 * self.defects.mean():.3g} % of the values")
        if self.stripes is not None:
            terms.append(str(self.stripes))
        if self.noise or self.sigma:
            terms.append(str(self.noise) if self.noise else f"white noise of sigma {self.sigma:.3g}")
        if self.overlay is not None and self.overlay.any():
            terms.append(f"{100 * self.overlay.mean():.3g} % of the pixels are padding or overlays")
        return "; ".join(terms) or "no damage"

    def __repr__(self) -> str:
        return f"<Damage: {self}>"


def read_kinds(only: str | Iterable[str] | None, skip: str | Iterable[str]) -> frozenset[str]:
    """The kinds of damage that the keywords `only` and `skip` leave."""

    def checked(name: str, kinds: str | Iterable[str]) -> frozenset[str]:
        return frozenset(choice(name, kind, KINDS) for kind in ([kinds] if isinstance(kinds, str) else kinds))

    return checked("only", KINDS if only is None else only) - checked("skip", skip)


def is_noisy(damage: Damage) -> bool:
    """Whether there may be noise to remove. A JAX array may be traced, so as sigma it always counts."""
    return damage.noise is not None or not isinstance(damage.sigma, float) or damage.sigma > 0


def noise_model(damage: Damage) -> Noise:
    """The damage's noise as a model, even if only its sigma is stated."""
    return white_noise(Curve.constant(damage.sigma**2)) if damage.noise is None else damage.noise


def is_subsampled(damage: Damage) -> bool:
    return max(damage.factor) > 1


def keeps_samples(damage: Damage) -> bool:
    """Whether the measured values are values of f itself, which a restoration then returns exactly."""
    return damage.psf is None and not is_noisy(damage)
