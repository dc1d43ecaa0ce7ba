"""Taking a run's files one after another, so that one failure does not stop the rest."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from plejax.cli.cache import compilation_cache
from plejax.cli.findings import Findings
from plejax.cli.jobs import FileJob, plan
from plejax.cli.options import CommandLine
from plejax.cli.process import Processor
from plejax.cli.report import say
from plejax.io import FileError, atomic, files, formats
from plejax.io.errors import blaming


def run(options: CommandLine) -> bool:
    """Restore every input that can be restored, and return whether all of them were."""
    jobs, problems = plan(options)
    for folder in {target.resolve().parent for job in jobs for target in job.targets()}:
        atomic.clear_leftovers(folder)
    finished = {job for job in jobs if options.skip_existing and all(map(os.path.lexists, job.targets()))}
    total, done = len(jobs) + len(problems) - len(finished), 0
    with compilation_cache() as trim_cache:
        processor = Processor(options, Findings(options, jobs))
        for problem in problems:
            say(f"Error: {problem}")
        if finished:
            say(f"Skipped {len(finished)} file(s) whose output exists")
        # Every output is checked first, so that a long run does not end in an error that was known from the
        # start.
        needed = {path.resolve() for path in (*options.side_inputs, *(job.source for job in jobs))}
        ready = [
            job for job in jobs if job not in finished and _succeeds(_check_targets, job, options, needed)
        ]
        for number, job in enumerate(ready, 1):
            label = job.source.name + (f" ({number}/{len(ready)})" if len(ready) > 1 else "")
            done += _succeeds(processor.process, job, label)
            trim_cache()
    if total > 1:
        say(f"{done} of {total} files restored" + (f", {total - done} failed" if done < total else ""))
    return done == total


def _succeeds(step: Callable[..., None], job: FileJob, *arguments: Any) -> bool:
    """Call `step(job, *arguments)` and return whether it succeeded. A failure is printed, not raised."""
    try:
        with blaming(job.source):
            step(job, *arguments)
    except FileError as error:
        say(f"Error: {error}")
        return False
    return True


def _check_targets(job: FileJob, options: CommandLine, needed: set[Path]) -> None:
    """Raise `FileError` if the job's input is unreadable, or one of its outputs cannot be written.

    `needed` holds every file that the run reads. No output may delete one, except the job's own input.
    """
    # This comes first, so that a missing input is reported before a bad output name.
    formats.format_of(job.source)
    source = job.source.resolve()
    for target in job.pending(options):
        files.check_writable(target, options.overwrite, (path for path in needed if path != source))
