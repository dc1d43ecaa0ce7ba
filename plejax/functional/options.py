"""The options of a task, which say how to restore an image, as `Damage` says what to undo."""

import dataclasses
from collections.abc import Callable
from typing import Any

from plejax.core import Mixture
from plejax.spec.preset import Preset, Rules, rules_of


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Options:
    """The checked keywords that all tasks share. In `plejax.functional` their numbers may be traced."""

    preset: Preset
    data_range: Any = None
    directions: int | None = None
    mixture: Mixture | None = None
    strength: Any = 1.0
    spacing: tuple[float, ...] | None = None
    """The sides of the voxels of a volume, before any zoom."""
    full_output: bool = False
    progress: bool | Callable[[int, int], object] | None = False
    uncertainty: bool = False
    keep_missing: bool = False
    motion: bool = False
    texture: bool = False
    padded_directions: int = 0
    """Initial mixtures are padded to the size for this many directions, so that calls with different numbers
    of directions share a compiled program."""
    spectral: bool = False
    """Whether the channels are the coefficients of a many-band image's principal spectra."""

    @property
    def rules(self) -> Rules:
        return rules_of(self.preset)
