"""Layers that hand several calls to the next: a stack's slices, and a cube's principal spectra."""

import dataclasses
from collections.abc import Generator, Iterable, Iterator

import numpy as np

from plejax.core.bases import dct_matrix
from plejax.core.fill import cubic_zoom
from plejax.functional.method import MOST_TOGETHER
from plejax.measure import spectra
from plejax.measure.noise.channels import typical_variances
from plejax.measure.slices import are_related, stacking_axis
from plejax.restore.arguments import Picture
from plejax.restore.devices import Job
from plejax.restore.layers import Inner, Restoration, Work, finish, like_input
from plejax.restore.pooling import MixturePool
from plejax.restore.problem import Call
from plejax.spec.axes import samples, zoomed
from plejax.spec.curve import Curve
from plejax.spec.noise import Noise, select


def _each(inner: Inner, calls: Iterable[Call]) -> Generator[list[Job], None, Iterator[Restoration]]:
    works = [inner(call) for call in calls]
    yield [job for work in works for job in next(work)]
    return map(finish, works)


def slices_apart(inner: Inner, call: Call) -> Work:
    """Restore a volume's slices as pictures, if they show different things and nothing else ties them."""
    if call.picture.values.ndim == 3:
        return (yield from inner(call))
    axis = stacking_axis(call.picture.values.shape)
    values, missing = (np.moveaxis(array, axis, 0) for array in call.picture[:2])
    kernel = None if call.kernel is None else np.moveaxis(call.kernel, axis, 0)
    tied = call.factor[axis] > 1 or (kernel is not None and len(kernel) > 1)
    if tied or are_related(values, missing) or missing.all(axis=(1, 2)).any():
        return (yield from inner(call))
    flat = call._replace(
        factor=call.factor[:axis] + call.factor[axis + 1 :],
        kernel=None if kernel is None else kernel[0],
        spacing=None,
    )
    pictures = map(Picture, values, missing)
    results = list((yield from _each(inner, (flat._replace(picture=picture) for picture in pictures))))
    pool = MixturePool()
    for mixture in filter(None, (result.mixture for result in results)):
        pool.add(mixture)
    image = np.stack([result.image for result in results], axis)
    labels = np.stack([result.labels for result in results], axis * call.options.full_output)
    return Restoration(image, pool.mixture(), labels, float(np.sqrt(np.mean([r.sigma**2 for r in results]))))


def by_principal_spectra(inner: Inner, call: Call) -> Work:
    """Restore many bands as the few images that weigh their principal spectra."""
    (source, missing, _), options, noise, factor, kernel = call[:5]
    count, moves = source.shape[-1], call.zooms or kernel is not None
    wanted = count > MOST_TOGETHER and not options.mixture and (noise or moves or missing.any())
    if not wanted or (cube := spectra.complete(source, missing)) is None:
        return (yield from inner(call))
    values, lost, scales = cube
    levels = (
        np.sqrt(typical_variances(noise, source, missing))
        if isinstance(noise, Noise)
        else np.full(count, noise)
    )
    if levels.any():
        scales = np.where(levels > 0, levels, np.median(levels[levels > 0]))
    mean, scales = values[~lost].mean(axis=0, dtype=float).astype(values.dtype), scales.astype(values.dtype)
    white = np.where(lost[..., None], 0, (values - mean) / scales)
    basis, floor = spectra.principal_spectra(white[~lost])
    weights = white @ basis

    def component_call(ranks: list[int]) -> Call:
        # The first of the group lies where the solvers expect brightness, and guides the others.
        picture = weights[..., ranks] @ dct_matrix(len(ranks)).astype(values.dtype)
        return call._replace(
            picture=Picture(picture, np.broadcast_to(lost[..., None], picture.shape)),
            options=options._replace(data_range=None, full_output=False, spectral=True),
            noise=_component_noise(noise, len(ranks)),
        )

    rank = basis.shape[1]
    groups = [[0, *range(first, min(first + 2, rank))] for first in range(1, max(rank, 2), 2)]
    calls = list(map(component_call, groups))
    if options.full_output:  # A caller's mixture is over three bands, so it is learned on three.
        three = list(range(count // 2 - 1, count // 2 + 2))
        picture = Picture(source[..., three], missing[..., three])
        calls.append(
            call._replace(picture=picture, noise=select(noise, three) if isinstance(noise, Noise) else noise)
        )
    results = list((yield from _each(inner, calls)))

    solved = np.zeros(zoomed(weights.shape, factor), values.dtype)
    for ranks, result in zip(groups, results, strict=False):
        part = result.image @ dct_matrix(len(ranks)).T.astype(values.dtype)
        solved[..., 0] += part[..., 0] / len(groups)
        solved[..., ranks[1:]] = part[..., 1:]
    if noise and not moves:
        # Clean weights tell the spectra better than noisy ones did.
        left, _, right = np.linalg.svd(solved[~lost].T.astype(float) @ white[~lost], full_matrices=False)
        basis = (left @ right).T.astype(values.dtype)
        weights = white @ basis
    image = solved @ basis.T
    rest = white - weights @ basis.T
    if not noise and kernel is None:
        image += cubic_zoom(rest, factor) if call.zooms else rest
    elif not moves:
        image += (1 - 1 / floor) * rest
        errors = np.where(missing, 0, white - image).reshape(-1, count)
        pixels, rare = spectra.rare_part(errors)
        image.reshape(-1, count)[pixels] += rare
    elif kernel is None:
        pixels, rare = spectra.rare_part(rest.reshape(-1, count))
        image[samples(factor)][np.unravel_index(pixels, lost.shape)] += rare
    image = like_input(image * scales + mean, call)
    return dataclasses.replace(results[-1], image=image, sigma=float(np.sqrt(np.mean(levels**2))))


def _component_noise(noise: object, count: int) -> Noise | float:
    """Of variance 1, with the bands' mean spectrum."""
    if not noise:
        return 0.0
    power = noise.power.mean(axis=2, keepdims=True) if isinstance(noise, Noise) else np.ones((1, 1, 1))
    return Noise((Curve.constant(1),) * count, power.repeat(count, axis=2), np.eye(count)[None, None])
