"""Running a `Call`: estimate its damage, cut the image into jobs, and assemble the result."""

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
from plejax.measure.defects import nearest_intact
from plejax.measure.diagnosis import not_picture, with_noise, with_overlay, without_stripes
from plejax.measure.highlights import spreads
from plejax.measure.noise.channels import typical_variances, white_sigma
from plejax.measure.patterns import find_pattern
from plejax.measure.units import survey
from plejax.pipeline.arguments import CheckedImage, missing_in_output, with_missing_kept
from plejax.pipeline.bands import by_principal_spectra
from plejax.pipeline.call import Call
from plejax.pipeline.devices import Job, run_jobs
from plejax.pipeline.diagnosis import in_callers_layout
from plejax.pipeline.layers import (
    Inner,
    Restoration,
    Work,
    clipped_apart,
    distinct_channels,
    finish,
    highlights_apart,
    holds_counts,
    in_dtype,
)
from plejax.pipeline.magnitudes import rician_deviations, without_rician_bias
from plejax.pipeline.mosaics import balanced_colours
from plejax.pipeline.problem import pose
from plejax.pipeline.progress import Report, reporter, step_reporter
from plejax.pipeline.stacks import fixed_pattern_apart, slices_apart
from plejax.pipeline.tiles import Canvas, Loader
from plejax.pipeline.tiling import plan_tiles
from plejax.spec.axes import repeated, samples, spatial, stretched, zoomed
from plejax.spec.checks import callers_layout
from plejax.spec.damage import Damage, is_subsampled, keeps_samples
from plejax.spec.kernels import zoom_kernel
from plejax.threads import serial_blas

# The layers (see `layers.py`) that wrap `_solve`, from the innermost to the outermost.
_LAYERS = (
    clipped_apart,
    highlights_apart,
    balanced_colours,
    by_principal_spectra,
    distinct_channels,
    slices_apart,
    fixed_pattern_apart,
    without_rician_bias,
)


def restore(calls: Iterable[Call]) -> Iterator[Any]:
    """Yield each call's result, in order. Tiles of successive calls can share a batch."""
    # The calls that have been started, each with the number of jobs that must have run before it is finished.
    waiting: deque[tuple[Generator[list[Job], None, Any], int]] = deque()

    def jobs() -> Iterator[Job | None]:
        total = 0
        for call in calls:
            # A call without jobs yields one None. Otherwise a stream of such calls would be consumed without
            # a result ever being produced.
            call_jobs: Sequence[Job | None] = next(work := _restore(call)) or [None]
            waiting.append((work, total := total + len(call_jobs)))
            yield from call_jobs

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
        if options.rules.noise_models:
            damage = with_noise(values, damage, call.tables, is_subsampled(damage) and damage.psf is not None)
        else:
            damage = replace(damage, sigma=white_sigma(values, missing))
    elif "overlay" in call.unknown:
        damage = with_overlay(values, damage, zoom=is_subsampled(damage))
    damage = with_strength(damage, options, values.shape)
    return call._replace(damage=damage, unknown=frozenset()).changed(strength=1.0)


def _restore(call: Call) -> Generator[list[Job], None, Any]:
    """Restore one call's image, in one or two passes. It yields the main pass's jobs once, as a layer does.

    A first pass, if there is one, is run to its end before that.
    """
    options, original = call.options, CheckedImage(call.values, call.missing, call.channel_axis)
    if options.keep_missing and (blank := call.missing.all(axis=spatial(call.missing))).any():
        call = call.changed(values=np.where(blank, 0, call.values), missing=call.missing & ~blank)
    if options.rules.as_in_paper and call.damage.psf is not None:
        call = call.changed(psf=paper_kernel(call.damage.psf))
    if not options.strength:
        call = call._replace(unknown=call.unknown - {"noise"})
    steps = tuple(f"estimate the {term}" for term in sorted(call.unknown - {"overlay"}, reverse=True))
    call = settled(call)
    overlay, defects = call.damage.overlay, call.damage.defects
    if call.damage.stripes is not None:
        call = call._replace(values=without_stripes(call.values, call.damage))
        steps += ("remove the stripes",)
    if overlay is not None:
        steps += ("set the overlays aside",)
    if defects is not None:
        steps += ("replace the defects",)
    settled_call, call = call, _masked(call)
    (first, damage), sigma = passes(call.damage), 0.0
    if overlay is not None:
        damage = replace(damage, missing=not_picture(damage))
    with reporter(options.progress) as report:
        if first is not None:
            first_call = Call(
                call.values,
                first,
                replace(call.options, mixture=None, uncertainty=False, keep_missing=False, texture=False),
            )
            (clean,) = restore([first_call.changed(progress=step_reporter(report, 0, 2), full_output=True)])
            call, report = call._replace(values=clean.image, damage=damage), step_reporter(report, 1, 2)
            steps, sigma = steps + clean.steps, clean.sigma
        solve: Inner = _solve
        for layer in _LAYERS if options.rules.layers and call.samples is None else ():
            solve = functools.partial(layer, solve)
        work = solve(call.changed(progress=report))
        yield _with_progress(next(work), report)
        result = finish(work)
    result = replace(result, sigma=math.hypot(sigma, result.sigma), steps=steps + result.steps)
    if overlay is not None:
        painted = repeated(overlay[..., None], damage.factor)
        paint = settled_call.values if defects is None else settled_call.values[nearest_intact(defects)]
        np.copyto(result.image, repeated(paint, damage.factor), where=painted)
    return _for_caller(result, settled_call, original)


def _masked(call: Call) -> Call:
    """The call with its defects and overlays counted as missing values."""
    return call.changed(missing=not_picture(call.damage), defects=None)


def _for_caller(result: Restoration, call: Call, original: CheckedImage) -> Any:
    """Turn a result into what the task returns, in the caller's layout.

    As the call says, the uncertainty is computed, texture is added, the result is resampled to its size, and
    the missing values are put back.
    """
    options, image, uncertainty = call.options, result.image, None
    factor, mosaic = call.damage.factor, call.damage.pattern is not None
    if options.uncertainty:
        from plejax.pipeline.uncertainty import deviations  # It needs SciPy, which is slow to import.

        is_rician = call.damage.noise is not None and call.damage.noise.is_rician
        uncertainty = (rician_deviations if is_rician else deviations)(_masked(call), image)
        if call.damage.overlay is not None:
            uncertainty[repeated(call.damage.overlay, factor)] = 0
    if options.texture:
        from plejax.pipeline.texture import with_texture  # As above.

        smooth, image = image, with_texture(image, original.missing)
        result = replace(result, steps=(*result.steps, "make up texture in wide holes"))
        if uncertainty is not None:
            # The smooth fill is the best guess, and what departs from it adds to the error.
            uncertainty = np.hypot(uncertainty, np.subtract(image, smooth, dtype=float)).astype(
                uncertainty.dtype
            )
    if call.damage.stripes is not None:
        image = in_dtype(image, original.values.dtype, call.damage)
    if call.target is not None:
        has_highlights = bool(spreads(call.values, call.missing).any())
        image = in_dtype(call.target.resampled(image, has_highlights), image.dtype, call.damage)
        uncertainty = None if uncertainty is None else stretched(uncertainty, image.shape[:-1])
        labels = stretched(result.labels, image.shape[:-1]) if options.full_output else result.labels
        result = replace(result, labels=labels, steps=(*result.steps, "resample to the size"))
    if options.keep_missing:
        kept = (
            original
            if call.target is None
            else CheckedImage._make((*map(call.target.nearest, original[:2]), -1))
        )
        image = with_missing_kept(image, kept, mosaic)
        if uncertainty is not None:
            uncertainty[missing_in_output(kept, image.shape[:-1], mosaic)] = np.nan
    image = callers_layout(image, call.channel_axis)
    if not options.full_output:
        return image
    return replace(
        result,
        image=image,
        uncertainty=None if uncertainty is None else callers_layout(uncertainty, call.channel_axis),
        damage=in_callers_layout(_with_pattern(call.damage), original.missing, call.channel_axis),
    )


def _with_pattern(damage: Damage) -> Damage:
    """The damage with the period of its mask detected, if the mask is its only operator.

    A periodic mask needs another solver than an irregular one.
    """
    if (
        damage.missing is None
        or damage.pattern is not None
        or damage.psf is not None
        or is_subsampled(damage)
    ):
        return damage
    return replace(damage, pattern=find_pattern(damage.missing))


def _solve(call: Call) -> Work:
    """The innermost step: choose the units, yield a job for each tile, and return the assembled result.

    Without noise or blur, known pixels are returned exactly, and tiles without a missing pixel are skipped.
    """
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
            loaders.append(loader := Loader(problem, tiles, call.samples))
            store = functools.partial(canvas.add, problem)
            jobs += [
                Job(functools.partial(loader.load, tile.box), functools.partial(store, tile))
                for tile in tiles
            ]
    yield jobs

    at_samples = output[samples(damage.factor)]
    if keeps_samples(damage):
        np.copyto(at_samples, source, where=~missing)
    at_samples[hot] = source[hot]
    steps = ["set hot pixels aside"] * bool(len(hot[0])) + [
        name for group_loader in loaders for name in group_loader.steps()
    ]
    return Restoration(output, canvas.pool.mixture(), canvas.labels, sigma, steps=tuple(dict.fromkeys(steps)))


def _with_progress(jobs: list[Job], report: Report) -> list[Job]:
    """The jobs, each changed to report progress after it has stored its result."""

    def store(job: Job, done: int, restored: Any) -> None:
        job.store(restored)
        report(done, len(jobs))

    if jobs:
        report(0, len(jobs))
    return [job._replace(store=functools.partial(store, job, done)) for done, job in enumerate(jobs, 1)]
