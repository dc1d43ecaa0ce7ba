"""Running a step on a tile whose noise follows a model: whiten it, solve, and map the result back."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from plejax.core import Mixture, Operator, noise
from plejax.core.filters import apply_filter, dct_downscale, merge_scales
from plejax.core.jpeg import limit_to_bounds
from plejax.core.linalg import namespace
from plejax.functional import presets, steps
from plejax.functional.method import Method, Step
from plejax.functional.mixtures import mapped, recombined
from plejax.functional.noise import SolverNoise
from plejax.functional.observation import Observation
from plejax.functional.recipes import Stage
from plejax.functional.steps import Restored, Scalar
from plejax.spec.axes import spatial
from plejax.spec.noise import correlations

Solver = Callable[[Step, Observation], Restored]


def _model(data: Observation) -> SolverNoise:
    assert data.degradation.noise is not None
    return data.degradation.noise


def fill(step: Step, data: Observation, method: Method, solve: Solver) -> Restored:
    """Fill missing pixels by `solve`, after stabilising the noise's variance.

    The spectrum is not flattened, because that filter would need every pixel.
    """
    xp = namespace(data.known)
    # The widths of the smoothing filters grow with the mean distance between known pixels.
    sample_spacing = xp.maximum(xp.mean(data.known, dtype=data.values.dtype), 0.01) ** -0.5
    transform = noise.stabilising_map(
        _model(data).whitening, data.values, sample_spacing * presets.PILOT_WIDTH
    )
    return _unbiased(transform, data, _solve_whitened(transform, step, data, method, solve), sample_spacing)


def denoise(step: Step, data: Observation, method: Method) -> Restored:
    """Denoise after stabilising the noise's variance and flattening its spectrum.

    For a JPEG, the result is also limited to the quantisation bounds; on the "compressed" route, that is done
    after every stage.
    """
    model = _model(data)
    transform = noise.whitening_map(model.whitening, data.values, presets.PILOT_WIDTH)
    if data.values.shape[-1] > 1 and method.route != "apart":
        transform = noise.rotate_colours(transform, noise.detail_covariance(transform, data.values))

    def within_bounds(image: Float[Array, "*S C"]) -> Float[Array, "*S C"]:
        return (
            image if model.bounds is None else limit_to_bounds(model.bounds, data.values, data.known, image)
        )

    if method.route != "compressed":
        solve = _denoise_each_channel if method.route == "apart" else _denoise_at_two_scales
        restored = _unbiased(transform, data, _solve_whitened(transform, step, data, method, solve))
        return restored._replace(image=within_bounds(restored.image))
    restored = _solve_whitened(
        transform, dataclasses.replace(step, refinements=()), data, method, steps.denoise
    )
    image = within_bounds(restored.image)
    for stage in step.refinements:
        white = noise.whiten(transform, image)
        equation = steps.denoising_equation(data._replace(values=white).with_sigma(transform.sigma))
        image = within_bounds(noise.unwhiten(transform, image, white, steps.refined(stage, equation, white)))
    return restored._replace(image=image)


def deblur(
    step: Step,
    data: Observation,
    method: Method,
    solve: Callable[[Step, Observation, Operator, Array], Restored],
) -> Restored:
    """Undo a blur under a model of noise.

    `solve` takes the step, the scaled tile, the whitened operator and the whitened observation.
    """
    model, degradation = _model(data).whitening, data.degradation
    model = model._replace(
        variances=namespace(model.variances).maximum(model.variances, presets.MIN_DEBLURRING_NOISE**2)
    )
    transform, operator, observed = noise.whiten_blur(
        model, degradation.kernel, data.values, data.known, degradation.factor[-1] * presets.PILOT_WIDTH
    )
    if degradation.least is not None:
        scaled = degradation.least / transform.level[(0,) * (transform.level.ndim - 1)]
        data = data._replace(degradation=dataclasses.replace(degradation, least=scaled))
    return _solve_whitened(
        transform, step, data, method, lambda step, white: solve(step, white, operator, observed)
    )


def are_unrelated(tiles: list[Observation]) -> bool:
    """Whether the channels show different things, as stains can, so that a joint mixture would do harm.

    They do if the correlation matrix of their detail, with the noise subtracted, is far from singular.
    Channels with too little detail are left out.
    """
    maps = (noise.whitening_map(_model(data).whitening, data.values, presets.PILOT_WIDTH) for data in tiles)
    detail = np.mean(list(map(noise.detail_covariance, maps, (data.values for data in tiles))), axis=0)
    has_detail = np.diag(detail) > presets.CLEAR_DETAIL
    signal = detail[has_detail][:, has_detail] - np.eye(has_detail.sum())
    return bool(has_detail.sum() > 1 and np.linalg.eigvalsh(correlations(signal))[0] > presets.UNRELATED)


def _solve_whitened(
    transform: noise.Whitening, step: Step, data: Observation, method: Method, solve: Solver
) -> Restored:
    """Whiten the tile by `transform`, run `solve` on it, and map the result back.

    A mixture that the caller gave is whitened too, and the learned one is mapped back if the caller wants it.
    """
    values = noise.whiten(transform, data.values)
    patch = (step.solver.settings if isinstance(step.solver, Stage) else step.solver).patch
    if step.given:
        step = dataclasses.replace(step, initial=_map_mixture(transform, step.initial, patch, False))
    image, mixture, labels = solve(step, data._replace(values=values).with_sigma(transform.sigma))
    mixture = _map_mixture(transform, mixture, patch, True) if method.full_output else mixture
    return Restored(noise.unwhiten(transform, data.values, values, image), mixture, labels)


@functools.partial(jax.jit, static_argnums=(2, 3))
def _map_mixture(
    transform: noise.Whitening, mixture: Mixture, patch: tuple[int, ...], inverse: bool
) -> Mixture:
    """Apply the linear part of `transform` to a mixture, or its `inverse`, at the typical noise level."""
    level, size = jnp.sqrt((transform.level**2).mean(axis=spatial(transform.level))), mixture.means.shape[1]
    impulses = (jnp.eye(size).reshape(-1, len(level)) / level[None]).reshape(size, *patch, -1)
    matrix = apply_filter(transform.table, impulses).reshape(size, size).T
    return mapped(mixture, jnp.linalg.inv(matrix) if inverse else matrix)


def _denoise_at_two_scales(step: Step, data: Observation) -> Restored:
    """Denoise the tile and a downscaled copy, and correct the low frequencies of the first by the second.

    Blotches of noise that are wider than a patch fit into one in the downscaled copy.
    """
    fine = steps.denoise(step, data)
    if data.values.ndim > 3:  # A volume's patches average blotches out over slices.
        return fine
    small = dct_downscale(data.values, tuple(map(presets.coarse_side, data.values.shape[:2])))
    coarse = steps.denoise(step, data._replace(values=small, known=np.ones(small.shape, bool)))
    return fine._replace(
        image=merge_scales(fine.image, coarse.image, presets.COARSE_SHARE, presets.COARSE_REACH)
    )


def _denoise_each_channel(step: Step, data: Observation) -> Restored:
    """Denoise each channel alone. A mixture that the caller gave is reduced to that channel's marginal."""
    parts = []
    for channel, row in enumerate(np.eye(data.values.shape[-1])[:, None]):
        values, known = (array[..., channel : channel + 1] for array in (data.values, data.known))
        channel_step = (
            dataclasses.replace(step, initial=recombined(step.initial, row)) if step.given else step
        )
        parts.append(_denoise_at_two_scales(channel_step, data._replace(values=values, known=known)))
    return _join_channels(parts)


@jax.jit
def _join_channels(parts: list[Restored]) -> Restored:
    """Combine the results of single channels, with block-diagonal covariances and the first one's labels."""
    images, mixtures, labels = zip(*parts, strict=True)
    embedded = map(recombined, mixtures, np.eye(len(parts))[..., None])
    means, covariances, weights = jax.tree.map(lambda *fields: sum(fields), *embedded)
    return Restored(
        jnp.concatenate(images, axis=-1), Mixture(means, covariances, weights / len(parts)), labels[0]
    )


def _unbiased(
    transform: noise.Whitening, data: Observation, restored: Restored, sample_spacing: Scalar = 1.0
) -> Restored:
    """Correct the result's bias, so that it keeps the median of skewed noise and otherwise the local mean."""
    if _model(data).median:
        image = noise.keep_median(transform, data.values, data.known, restored.image)
    else:
        image = noise.keep_flux(
            transform, data.values, data.known, restored.image, sample_spacing * presets.FLUX_WIDTH
        )
    return restored._replace(image=image)
