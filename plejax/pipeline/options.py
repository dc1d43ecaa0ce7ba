"""The keywords that all tasks share."""

from typing import Any, Literal, NamedTuple

import numpy as np

from plejax.core import Mixture
from plejax.io.mixtures import read_mixture
from plejax.pipeline.progress import Progress
from plejax.spec.checks import number
from plejax.spec.curve import Curve
from plejax.spec.noise import Noise, per_channel, white_noise
from plejax.spec.preset import Preset, read_preset


class Options(NamedTuple):
    """The shared keywords, checked."""

    preset: Preset
    data_range: float | None
    directions: int | None
    mixture: Mixture | None
    progress: Progress
    full_output: bool
    uncertainty: bool
    strength: float
    keep_missing: bool = False
    room: int = 0
    """The most directions among the calls that share a batch."""
    spectral: bool = False

    @classmethod
    def read(
        cls,
        preset: Any,
        data_range: Any,
        directions: Any,
        mixture: Any,
        progress: Any,
        full_output: Any,
        uncertainty: Any,
        strength: Any,
        keep_missing: Any = False,
    ) -> "Options":
        if not (progress is None or isinstance(progress, bool) or callable(progress)):
            raise TypeError(f"progress must be True, False or a function of (done, total), not {progress!r}")
        if uncertainty and not full_output:
            raise ValueError("uncertainty needs full_output=True, and is then Restoration.uncertainty")
        preset, directions = read_preset(preset, directions, mixture)
        return cls(
            preset,
            None if data_range is None else number("data_range", data_range, positive=True),
            directions,
            None if mixture is None else read_mixture(mixture),
            progress,
            bool(full_output),
            bool(uncertainty),
            number("strength", strength),
            bool(keep_missing),
        )


def read_noise(sigma: Any, noise: Any, default: float | Literal["auto"]) -> float | Noise | Literal["auto"]:
    """What the keywords `sigma` and `noise` say together."""
    if sigma is None and noise is None:
        return default
    if sigma is not None and noise is not None:
        raise ValueError("sigma and noise both describe the noise; pass one or the other")
    if isinstance(sigma, Noise):
        raise TypeError("sigma must be a number; pass a Noise as noise=")
    if sigma is not None:
        if np.ndim(sigma):
            return white_noise(*map(Curve.constant, per_channel("sigma", sigma) ** 2))
        return number("sigma", sigma)
    if isinstance(noise, Noise):
        return noise
    if isinstance(noise, str) and noise == "auto":
        return "auto"
    error = ValueError if isinstance(noise, str) else TypeError
    raise error(f'noise must be "auto" or a plejax.Noise, not {noise!r:.40}; a standard deviation is sigma=')
