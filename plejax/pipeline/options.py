"""Checking the keywords that all tasks share."""

from typing import Any

import numpy as np

from plejax.functional.options import Options
from plejax.io.mixtures import read_mixture
from plejax.spec.checks import number
from plejax.spec.curve import Curve
from plejax.spec.damage import Damage
from plejax.spec.noise import Noise, per_channel, white_noise
from plejax.spec.preset import read_preset


def read_options(keywords: dict[str, Any]) -> Options:
    """Check a task's keywords and return them as `Options`. `spacing` is checked later, with the image."""
    progress, data_range, mixture = keywords["progress"], keywords["data_range"], keywords["mixture"]
    if not (progress is None or isinstance(progress, bool) or callable(progress)):
        raise TypeError(f"progress must be True, False or a function of (done, total), not {progress!r}")
    if keywords["uncertainty"] and not keywords["full_output"]:
        raise ValueError("uncertainty needs full_output=True, and is then Restoration.uncertainty")
    preset, directions = read_preset(keywords["preset"], keywords["directions"], mixture)
    return Options(
        preset=preset,
        data_range=None if data_range is None else number("data_range", data_range, positive=True),
        directions=directions,
        mixture=None if mixture is None else read_mixture(mixture),
        strength=number("strength", keywords["strength"]),
        spacing=keywords.get("spacing"),
        full_output=bool(keywords["full_output"]),
        progress=progress,
        uncertainty=bool(keywords["uncertainty"]),
        keep_missing=bool(keywords.get("keep_missing")),
        motion=bool(keywords.get("motion")),
        texture=bool(keywords.get("texture")),
    )


def read_noise(sigma: Any, noise: Any, estimate_by_default: bool) -> Damage | None:
    """Check the keywords `sigma` and `noise`, and return a `Damage` with only that noise.

    Returns None if the noise is to be estimated: for "auto", or with `estimate_by_default` if neither is
    given.
    """
    if sigma is None and noise is None:
        return None if estimate_by_default else Damage()
    if sigma is not None and noise is not None:
        raise ValueError("sigma and noise both describe the noise; pass one or the other")
    if isinstance(sigma, Noise):
        raise TypeError("sigma must be a number; pass a Noise as noise=")
    if sigma is not None and np.ndim(sigma):
        return Damage(noise=white_noise(*map(Curve.constant, per_channel("sigma", sigma) ** 2)))
    if sigma is not None:
        return Damage(sigma=number("sigma", sigma))
    if isinstance(noise, Noise):
        return Damage(noise=noise)
    if isinstance(noise, str) and noise == "auto":
        return None
    error = ValueError if isinstance(noise, str) else TypeError
    raise error(f'noise must be "auto" or a plejax.Noise, not {noise!r:.40}; a standard deviation is sigma=')
