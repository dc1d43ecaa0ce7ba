"""The keywords that all tasks share."""

from typing import Any, NamedTuple

from plejax.core import Mixture
from plejax.restore.arguments import integer, number
from plejax.restore.mixtures import read_mixture
from plejax.restore.presets import Preset
from plejax.restore.workers import Progress


class Options(NamedTuple):
    """The shared keywords, checked."""

    preset: Preset
    data_range: float | None
    directions: int | None
    mixture: Mixture | None
    progress: Progress
    full_output: bool

    @classmethod
    def read(
        cls, preset: Any, data_range: Any, directions: Any, mixture: Any, progress: Any, full_output: Any
    ) -> "Options":
        if not (progress is None or isinstance(progress, bool) or callable(progress)):
            raise TypeError(f"progress must be True, False or a function of (done, total), not {progress!r}")
        preset = preset if isinstance(preset, Preset) else Preset(preset)
        if mixture is not None and (directions is not None or preset.patch_size is not None):
            raise ValueError("a mixture fixes the directions and the patch size; pass one or the other")
        return cls(
            preset,
            None if data_range is None else number("data_range", data_range, positive=True),
            None if directions is None else integer("directions", directions, 0),
            None if mixture is None else read_mixture(mixture),
            progress,
            bool(full_output),
        )
