"""From a call to a restored picture: measure, cut into jobs, and put the result together."""

import dataclasses
import functools
import math
from collections import deque
from collections.abc import Generator, Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from plejax.core.resizer import block_share
from plejax.functional import mixtures, presets
from plejax.functional.method import Wishes, printed_kernel
from plejax.functional.noise import in_two_passes, stated_noise, total_variances
from plejax.functional.observation import slices
from plejax.functional.voxels import Voxels
from plejax.measure.channels import distinct_planes
from plejax.measure.noise.channels import measure_for_zoom, measure_noise, typical_variances, white_sigma
from plejax.measure.units import survey
from plejax.pipeline.arguments import Picture, gaps_in_output, with_gaps
from plejax.pipeline.bands import by_principal_spectra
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
)
from plejax.pipeline.problem import Call, pose
from plejax.pipeline.progress import Report, reporter, share
from plejax.pipeline.stacks import slices_apart
from plejax.pipeline.tiles import Canvas, loader
from plejax.pipeline.tiling import plan_tiles
from plejax.spec.axes import samples, spatial, zoomed
from plejax.spec.checks import callers_layout
from plejax.spec.kernels import zoom_kernel
from plejax.spec.noise import Noise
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
    """The call with what it leaves to be measured: its noise, and its resizer."""
    if call.resized:
        blocks = block_share(call.picture.values, ~call.picture.missing)
        call = call._replace(kernel=zoom_kernel(call.factor, 0.0, "center", blocks), resized=False)
    return call._replace(noise=_settle_noise(call))


def _settle_noise(call: Call) -> float | Noise:
    """The noise to remove: a sigma if it was given as one, if the preset knows no other, or if it is 0."""
    noise, strength, (values, missing, _) = call.noise, call.options.strength, call.picture
    if isinstance(noise, str):
        if call.printed or not strength:
            return strength and strength * white_sigma(values, missing)
        shrunk = call.kernel is not None and call.zooms
        noise = measure_for_zoom(values, missing) if shrunk else measure_noise(values, missing, call.kernel)
    if isinstance(noise, Noise):
        return stated_noise(noise, call.options.preset, strength, values.shape[-1])
    return strength * noise


def _restore(call: Call) -> Generator[list[Job], None, Any]:
    options, original, axis, removed = call.options, call.picture, call.picture.channel_axis, 0.0
    if options.keep_missing and (blank := original.missing.all(axis=spatial(original.missing))).any():
        call = call._replace(picture=Picture(np.where(blank, 0, original.values), original.missing & ~blank))
    if call.printed and call.kernel is not None:
        call = call._replace(kernel=printed_kernel(call.kernel))
    asked = call = settled(call)
    with reporter(options.progress) as report:
        if isinstance(call.noise, Noise) and (
            passes := in_two_passes(call.noise, call.factor, call.kernel is not None)
        ):
            first = options._replace(
                progress=share(report, 0, 2),
                mixture=None,
                full_output=True,
                uncertainty=False,
                strength=1.0,
                keep_missing=False,
            )
            spacing = call.spacing and tuple(np.multiply(call.spacing, call.factor).tolist())
            picture, same = call.picture._replace(channel_axis=-1), (1,) * len(call.factor)
            (clean,) = restore([Call(picture, first, passes[0], same, spacing=spacing)])
            picture = Picture(clean.image, np.broadcast_to(False, clean.image.shape))
            call, report, removed = (
                call._replace(picture=picture, noise=passes[1]),
                share(report, 1, 2),
                clean.sigma,
            )
        solve: Inner = _solve
        for layer in () if call.printed else _LAYERS:
            solve = functools.partial(layer, solve)
        work = solve(call._replace(options=options._replace(progress=report)))
        yield _reporting(next(work), report)
        result = finish(work)
    image, spread = result.image, None
    if options.uncertainty:
        from plejax.pipeline.uncertainty import deviations  # It needs SciPy, which is slow to import.

        spread = deviations(asked, image)
    if options.keep_missing:
        image = with_gaps(image, original, call.factor, call.pattern is not None)
        if spread is not None:
            spread[gaps_in_output(original, call.factor, call.pattern is not None)] = np.nan
    image = callers_layout(image, axis)
    if not options.full_output:
        return image
    return dataclasses.replace(
        result,
        image=image,
        sigma=math.hypot(removed, result.sigma),
        uncertainty=None if spread is None else callers_layout(spread, axis),
    )


def _solve(call: Call) -> Work:
    """The innermost layer. Without noise or blur, known pixels come back exactly."""
    (source, missing, _), options, noise, factor, kernel, _, tiles, spacing, _ = call
    output = np.empty(zoomed(source.shape, factor), source.dtype)
    units, values, hot = survey(source, missing, options.data_range)
    if isinstance(noise, Noise):
        variances = typical_variances(noise, values, missing)
        sigma = float(np.sqrt(total_variances(noise, variances).mean()))
    else:
        variances, sigma = np.zeros(0), float(noise)
    noisy = bool(units.step) and sigma / units.step >= presets.NEGLIGIBLE_SIGMA
    only_gaps = not noisy and kernel is None and not call.zooms
    counts = noisy and isinstance(noise, Noise) and not noise.median and noise.jpeg is None
    canvas, jobs = Canvas(output, call.printed, counts, options.full_output), []

    if not units.step:
        output[...] = units.offset
    elif not only_gaps or missing.any():
        wanted = np.asarray(distinct_planes(missing).any(axis=-1)) if only_gaps else None
        if tiles is not None and wanted is not None:
            tiles = [tile for tile in tiles if wanted[slices(tile.core)].any()]
        call = call._replace(picture=Picture(values, missing), noise=noise if noisy else 0.0)
        for channels, problem in pose(call, units, variances):
            if tiles is None:
                cell, count = problem.degradation.pattern, problem.values.shape[-1]
                period = None if cell is None else cell.shape[:-1]
                tiles = plan_tiles(output.shape[:-1], factor, kernel, call.printed, wanted, period, count)
            voxels = Voxels(tuple(map(len, tiles[0].box)), spacing) if source.ndim > 3 else None
            start = options.mixture and mixtures.to_solver(
                options.mixture, *problem.units, centred=not call.printed
            )
            wishes = Wishes(
                options.preset,
                options.directions,
                start,
                options.full_output,
                options.room,
                voxels,
                options.spectral,
            )
            load = loader(problem, wishes, tiles)
            store = functools.partial(canvas.add, problem, channels)
            jobs += [Job(functools.partial(load, tile.box), functools.partial(store, tile)) for tile in tiles]
    yield jobs

    kept = output[samples(factor)]
    if not noisy and kernel is None:
        np.copyto(kept, source, where=~missing)
    kept[hot] = source[hot]
    return Restoration(output, canvas.pool.mixture(), canvas.labels, sigma)


def _reporting(jobs: list[Job], report: Report) -> list[Job]:
    def store(job: Job, done: int, restored: Any) -> None:
        job.store(restored)
        report(done, len(jobs))

    if jobs:
        report(0, len(jobs))
    return [job._replace(store=functools.partial(store, job, done)) for done, job in enumerate(jobs, 1)]
