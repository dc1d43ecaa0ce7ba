"""Starting from a saved mixture, and saving the mixture and the kernel that are found."""

import os
from collections.abc import Callable, Sequence
from io import BytesIO
from typing import Any

import numpy as np

import plejax
from plejax import io
from plejax.cli.blur import encode_kernel
from plejax.cli.jobs import Job
from plejax.cli.report import save, say
from plejax.cli.task import Options, Task
from plejax.io import atomic, formats
from plejax.io.picture import blaming


class Reuse:
    """The files of one run that are not pictures, checked before any computing starts."""

    def __init__(self, options: Options, jobs: Sequence[Job]) -> None:
        self._target, self._kernel_target, self._overwrite = (
            options.save_mixture,
            options.save_psf,
            options.overwrite,
        )
        self._learned: plejax.Mixture | None = None
        self._kernel: Any = None
        self._keywords = {}
        if options.mixture:
            with blaming(options.mixture):
                self._keywords["mixture"] = plejax.load_mixture(options.mixture)
        taken = {os.path.realpath(path) for job in jobs for path in (job.source, *job.targets())}
        if target := self._target:
            if os.path.realpath(target) in taken or target.suffix.lower() in formats.EXTENSIONS:
                raise io.FileError(target, "is named like a picture; call the mixture NAME.npz")
            atomic.check_writable(target, self._overwrite)
        if target := self._kernel_target:
            taken |= {os.path.realpath(path) for path in (options.mixture, self._target) if path}
            if os.path.realpath(target) in taken:
                raise io.FileError(target, "the kernel needs a file of its own")
            atomic.check_writable(target, self._overwrite)

    def call(self, task: Task, image: Any, uncertainty: bool, **keywords: Any) -> list[Any]:
        """The restored image, and then its error bars if wanted. The first mixture and kernel are kept."""
        restore: Callable[..., Any] = getattr(plejax, task.name)
        keywords |= task.arguments | self._keywords
        if self._kernel is None:
            self._kernel = np.ones((1, 1)) if task.psf is None else task.psf
        if not uncertainty and (not self._target or self._learned):
            return [restore(image, **keywords)]
        restoration = restore(image, full_output=True, uncertainty=uncertainty, **keywords)
        self._learned = self._learned or restoration.mixture
        return [restoration.image, restoration.uncertainty][: 1 + uncertainty]

    def save(self) -> None:
        """Write them, once."""
        if self._kernel_target and self._kernel is not None:
            with blaming(self._kernel_target):
                save(self._kernel_target, encode_kernel(self._kernel, self._kernel_target), self._overwrite)
            self._kernel_target = None
        if self._target and self._learned:
            plejax.save_mixture(buffer := BytesIO(), self._learned)
            save(self._target, buffer.getvalue(), self._overwrite)
            self._target = None
        elif self._target:
            say(f"Warning: {self._target}: not written yet, since this picture needed no mixture")
