"""From a call to a restored picture: measure, cut into jobs, and put the result together."""

import functools
import math
from collections import deque
from collections.abc import Generator, Iterable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from plejax.core.resizer import block_share
from plejax.functional import presets
from plejax.functional.method import paper_kernel
from plejax.functional.noise import total_variances
from plejax.functional.observation import slices
from plejax.functional.plan import passes, with_strength
from plejax.measure.channels import distinct_planes
from plejax.measure.noise.channels import measure_for_zoom, measure_noise, typical_variances, white_sigma
from plejax.measure.patterns import find_pattern
from plejax.measure.units import survey
from plejax.pipeline.arguments import CheckedImage, missing_in_output, with_missing_kept
from plejax.pipeline.bands import by_principal_spectra
from plejax.pipeline.call import Call
from plejax.pipeline.devices import Job, run_jobs
from plejax.pipeline.layers import (
    Inner,
    Restoration,
    Work,
    balanced_colours,
    clipped_apart,
    distinct_channels,
    finish,
    highlights_apart,
    holds_counts,
)
from plejax.pipeline.problem import pose
from plejax.pipeline.progress import Report, reporter, step_reporter
from plejax.pipeline.stacks import slices_apart
from plejax.pipeline.tiles import Canvas, Loader
from plejax.pipeline.tiling import plan_tiles
from plejax.spec.axes import samples, spatial, zoomed
from plejax.spec.checks import callers_layout
from plejax.spec.damage import Damage, is_subsampled, keeps_samples
from plejax.spec.kernels import zoom_kernel
from plejax.threads import serial_blas

# From the innermost out.
_LAYERS = (
    clipped_apart,
    highlights_apart,
    balanced_colours,
    by_principal_spectra,
    distinct_channels,
    slices_apart,
)


def restore(calls: Iterable[Call]) -> Iterator[Any]:
    """Each call's result, in order. The tiles of successive calls share batches."""
    waiting: deque[tuple[Generator[list[Job], None, Any], int]] = deque()

    def jobs() -> Iterator[Job | None]:
        total = 0
        for call in calls:
            # A call with nothing to solve takes a turn too, or a stream of them would be read without end.
            own: Sequence[Job | None] = next(work := _restore(call)) or [None]
            waiting.append((work, total := total + len(own)))
            yield from own

    with serial_blas:
        for done, _ in enumerate(run_jobs(jobs()), 1):
            if done == waiting[0][1]:
                yield finish(waiting.popleft()[0])


def settled(call: Call) -> Call:
    """The call with the unknown terms of its damage estimated, and with its strength applied to the noise."""
    values, missing, options, damage = call.values, call.missing, call.options, call.damage
    if "resizer" in call.unknown:
        damage = replace(damage, psf=zoom_kernel(damage.factor, 0.0, "center", block_share(values, ~missing)))
    if "noise" in call.unknown and options.strength:
        if not options.rules.noise_models:
            damage = replace(damage, sigma=white_sigma(values, missing))
        elif damage.psf is not None and is_subsampled(damage):
            damage = replace(damage, noise=measure_for_zoom(values, missing))
        else:
            damage = replace(damage, noise=measure_noise(values, missing, damage.psf))
    damage = with_strength(damage, options, values.shape[-1])
    return call._replace(damage=damage, unknown=frozenset()).changed(strength=1.0)


def _restore(call: Call) -> Generator[list[Job], None, Any]:
    options, original = call.options, CheckedImage(call.values, call.missing, call.channel_axis)
    if options.keep_missing and (blank := call.missing.all(axis=spatial(call.missing))).any():
        call = call.changed(values=np.where(blank, 0, call.values), missing=call.missing & ~blank)
    if options.rules.as_in_paper and call.damage.psf is not None:
        call = call.changed(psf=paper_kernel(call.damage.psf))
    steps = tuple(f"estimate the {term}" for term in sorted(call.unknown, reverse=True))
    asked = call = settled(call)
    (first, damage), sigma = passes(call.damage), 0.0
    with reporter(options.progress) as report:
        if first is not None:
            early = Call(
                call.values, first, replace(call.options, mixture=None, uncertainty=False, keep_missing=False)
            )
            (clean,) = restore([early.changed(progress=step_reporter(report, 0, 2), full_output=True)])
            call, report = call._replace(values=clean.image, damage=damage), step_reporter(report, 1, 2)
            steps, sigma = steps + clean.steps, clean.sigma
        solve: Inner = _solve
        for layer in _LAYERS if options.rules.layers else ():
            solve = functools.partial(layer, solve)
        work = solve(call.changed(progress=report))
        yield _reporting(next(work), report)
        result = finish(work)
    result = replace(result, sigma=math.hypot(sigma, result.sigma), steps=steps + result.steps)
    return _for_caller(result, asked, original)


def _for_caller(result: Restoration, call: Call, original: CheckedImage) -> Any:
    """With error bars and gaps if they are wanted, and in the caller's layout."""
    options, image, spread = call.options, result.image, None
    factor, mosaic = call.damage.factor, call.damage.pattern is not None
    if options.uncertainty:
        from plejax.pipeline.uncertainty import deviations  # It needs SciPy, which is slow to import.

        spread = deviations(call, image)
    if options.keep_missing:
        image = with_missing_kept(image, original, factor, mosaic)
        if spread is not None:
            spread[missing_in_output(original, factor, mosaic)] = np.nan
    image = callers_layout(image, call.channel_axis)
    if not options.full_output:
        return image
    missing = (
        callers_layout(np.array(original.missing), call.channel_axis) if original.missing.any() else None
    )
    return replace(
        result,
        image=image,
        uncertainty=None if spread is None else callers_layout(spread, call.channel_axis),
        damage=replace(_with_pattern(call.damage), missing=missing),
    )


def _with_pattern(damage: Damage) -> Damage:
    """A periodic mask goes to another solver, so it is looked for if the mask is the only operator."""
    if (
        damage.missing is None
        or damage.pattern is not None
        or damage.psf is not None
        or is_subsampled(damage)
    ):
        return damage
    return replace(damage, pattern=find_pattern(damage.missing))


def _solve(call: Call) -> Work:
    """The innermost layer. Without noise or blur, known pixels come back exactly."""
    source, missing, damage, options, tiles = call.values, call.missing, call.damage, call.options, call.tiles
    output = np.empty(zoomed(source.shape, damage.factor), source.dtype)
    units, values, hot = survey(source, missing, options.data_range)
    variances, sigma = None, damage.sigma
    if damage.noise is not None:
        variances = typical_variances(damage.noise, values, missing)
        sigma = float(np.sqrt(total_variances(damage.noise, variances).mean()))
    if not units.step or sigma / units.step < presets.NEGLIGIBLE_SIGMA:
        damage = replace(damage, sigma=0.0, noise=None)
    only_gaps = keeps_samples(damage) and not is_subsampled(damage)
    canvas, jobs, loaders = Canvas(output, options, holds_counts(damage)), [], []

    if not units.step:
        output[...] = units.offset
    elif not only_gaps or missing.any():
        wanted = np.asarray(distinct_planes(missing).any(axis=-1)) if only_gaps else None
        if tiles is not None and wanted is not None:
            tiles = [tile for tile in tiles if wanted[slices(tile.core)].any()]
        for problem in pose(call._replace(values=values, damage=_with_pattern(damage)), units, variances):
            if tiles is None:
                cell, count = problem.plan.degradation.pattern, problem.values.shape[-1]
                period = None if cell is None else cell.shape[:-1]
                geometry = output.shape[:-1], damage.factor, damage.psf, options.rules.region
                tiles = plan_tiles(*geometry, wanted, period, count)
            loaders.append(loader := Loader(problem, tiles))
            store = functools.partial(canvas.add, problem)
            jobs += [
                Job(functools.partial(loader.load, tile.box), functools.partial(store, tile))
                for tile in tiles
            ]
    yield jobs

    kept = output[samples(damage.factor)]
    if keeps_samples(damage):
        np.copyto(kept, source, where=~missing)
    kept[hot] = source[hot]
    steps = ["set hot pixels aside"] * bool(len(hot[0])) + [name for own in loaders for name in own.steps()]
    return Restoration(output, canvas.pool.mixture(), canvas.labels, sigma, steps=tuple(dict.fromkeys(steps)))


def _reporting(jobs: list[Job], report: Report) -> list[Job]:
    def store(job: Job, done: int, restored: Any) -> None:
        job.store(restored)
        report(done, len(jobs))

    if jobs:
        report(0, len(jobs))
    return [job._replace(store=functools.partial(store, job, done)) for done, job in enumerate(jobs, 1)]
