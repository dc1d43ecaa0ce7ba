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
from plejax.io.picture import warn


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
    caution: float = 1.0
    """Multiplies the noise that is estimated in a JPEG."""
    choose: Callable[..., "Task | None"] | None = None
    """Looks at a frame, and gives the task for it; or None, to keep its pixels as they are."""

    def announce_fill(self, count: int, keep: bool, noun: str) -> None:
        """Warn if missing pixels or voxels will be filled unasked."""
        if count and not keep and self.name != "inpaint":
            warn(f"{count} missing {noun}(s) are filled in; --keep-missing leaves them missing")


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
    uncertainty: Path | None
    compare: bool
    overwrite: bool
    max_megapixels: float
    save_psf: Path | None = None
    keep_missing: bool = False
    volume: bool = False
    spacing: tuple[float, ...] | None = None

    def history(self, task: Task) -> str:
        """What a file's header is told was done."""
        return f"plejax {plejax.__version__} {task.name}, preset {self.preset}"
