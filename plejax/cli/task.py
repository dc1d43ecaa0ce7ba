"""What the command line has asked for."""

from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

import numpy as np
from jaxtyping import Float

import plejax
from plejax.cli.missing import Marks
from plejax.cli.noise import Unasked


@dataclass(frozen=True)
class Task:
    """A library function by its name, its own arguments, and the shape of what it returns."""

    name: str
    marks: Marks
    arguments: dict[str, Any] = field(default_factory=dict)
    kernel: Path | None = None
    factor: Any = 1
    """One number, or for a volume one for each axis."""
    align: str = "corner"
    psf: Float[np.ndarray, "*k"] | None = None
    unasked: Unasked = "never"
    choose: Callable[..., "Task | None"] | None = None
    """Looks at a frame, and gives the task for it; or None, to keep its pixels as they are."""


@dataclass(frozen=True)
class Options:
    """The command-line options that all tasks share."""

    inputs: tuple[Path, ...]
    output: str
    extension: str | None
    sigma: float | tuple[float, ...] | None
    noise: plejax.Noise | Path | Literal["auto"] | None
    strength: float
    preset: str
    mixture: Path | None
    save_mixture: Path | None
    compare: bool
    overwrite: bool
    max_megapixels: float
    keep_missing: bool = False
    volume: bool = False
    spacing: tuple[float, ...] | None = None
