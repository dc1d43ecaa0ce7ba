"""Starting from a saved mixture, and saving the one that is learned."""

import os
from collections.abc import Callable, Sequence
from io import BytesIO
from pathlib import Path
from typing import Any

import plejax
from plejax import io
from plejax.cli.jobs import Job
from plejax.cli.report import say
from plejax.io import atomic, formats
from plejax.io.picture import blaming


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
            if os.path.realpath(target) in pictures or target.suffix.lower() in formats.EXTENSIONS:
                raise io.FileError(target, "is named like a picture; call the mixture NAME.npz")
            atomic.check_writable(target, overwrite)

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
            plejax.save_mixture(buffer := BytesIO(), self._learned)
            io.write_bytes(self._target, buffer.getvalue(), overwrite=self._overwrite)
            say(f"Wrote {self._target}")
            self._target = None
        elif self._target:
            say(f"Warning: {self._target}: not written yet, since this picture needed no mixture")
