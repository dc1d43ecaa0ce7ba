"""Starting from a saved mixture, and saving the one that is learned."""

import io
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import plejax
from plejax.cli import files
from plejax.cli.files.picture import blaming
from plejax.cli.jobs import Job
from plejax.cli.report import say


class Reuse:
    """The mixture files of one run, checked before any computing starts."""

    def __init__(
        self, source: Path | None, target: Path | None, overwrite: bool, jobs: Sequence[Job]
    ) -> None:
        self._target, self._overwrite = target, overwrite
        self._learned: plejax.Mixture | None = None
        self._keywords = {}
        if source:
            with blaming(source):
                self._keywords["mixture"] = plejax.load_mixture(source)
        if target:
            pictures = {os.path.realpath(path) for job in jobs for path in (job.source, *job.targets())}
            if os.path.realpath(target) in pictures or target.suffix.lower() in files.EXTENSIONS:
                raise files.FileError(target, "is named like a picture; call the mixture NAME.npz")
            files.check_writable(target, overwrite)

    def call(self, restore: Callable[..., Any], image: Any, **keywords: Any) -> Any:
        """The restored image. The first mixture learned is kept, if it is to be saved."""
        if not self._target or self._learned:
            return restore(image, **keywords, **self._keywords)
        restoration = restore(image, full_output=True, **keywords, **self._keywords)
        self._learned = restoration.mixture
        return restoration.image

    def save(self) -> None:
        """Write that mixture, once."""
        if self._target and self._learned:
            plejax.save_mixture(buffer := io.BytesIO(), self._learned)
            files.write_atomically(self._target, buffer.getvalue(), self._overwrite)
            say(f"Wrote {self._target}")
            self._target = None
        elif self._target:
            say(f"Warning: {self._target}: not written yet, since this picture needed no mixture")
