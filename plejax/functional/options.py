"""How a task is to be done, as opposed to what it is to undo."""

import dataclasses
from collections.abc import Callable
from typing import Any

from plejax.core import Mixture
from plejax.spec.preset import Preset, Rules, rules_of


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False)
class Options:
    """The keywords that the tasks share, checked. In `plejax.functional` their numbers may be traced."""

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
    padded_directions: int = 0
    """Initial mixtures are padded as for this many directions, so that several calls compile alike."""
    spectral: bool = False
    """Whether the channels are the weights of a cube's principal spectra."""

    @property
    def rules(self) -> Rules:
        return rules_of(self.preset)
