"""Running a step on a tile whose noise follows a model: whiten, solve, and map back."""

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


def fill(step: Step, data: Observation, method: Method) -> Restored:
    """A filter needs every pixel, so only the level is evened out."""
    xp = namespace(data.known)
    sparsity = xp.maximum(xp.mean(data.known, dtype=data.values.dtype), 0.01) ** -0.5
    transform = noise.stabilising_map(_model(data).whitening, data.values, sparsity * presets.PILOT_WIDTH)
    return _unbiased(transform, data, _through(transform, step, data, method, steps.fill), sparsity)


def denoise(step: Step, data: Observation, method: Method) -> Restored:
    """Flatten the spectrum too, and keep the result within a JPEG's cells."""
    model = _model(data)
    transform = noise.whitening_map(model.whitening, data.values, presets.PILOT_WIDTH)
    if data.values.shape[-1] > 1 and method.route != "apart":
        transform = noise.rotate_colours(transform, noise.detail_covariance(transform, data.values))

    def confined(image: Float[Array, "*S C"]) -> Float[Array, "*S C"]:
        return image if model.cells is None else limit_to_bounds(model.cells, data.values, data.known, image)

    if method.route != "compressed":
        solve = _one_by_one if method.route == "apart" else _at_two_scales
        restored = _unbiased(transform, data, _through(transform, step, data, method, solve))
        return restored._replace(image=confined(restored.image))
    restored = _through(transform, dataclasses.replace(step, refinements=()), data, method, steps.denoise)
    image = confined(restored.image)
    for stage in step.refinements:
        white = noise.whiten(transform, image)
        equation = steps.noisy(data._replace(values=white).with_sigma(transform.sigma))
        image = confined(noise.unwhiten(transform, image, white, steps.refined(stage, equation, white)))
    return restored._replace(image=image)


def deblur(
    step: Step,
    data: Observation,
    method: Method,
    solve: Callable[[Step, Observation, Operator, Array], Restored],
) -> Restored:
    """Undo a blur under a model of noise. `solve` takes the whitened operator and observation."""
    model, degradation = _model(data).whitening, data.degradation
    model = model._replace(
        variances=namespace(model.variances).maximum(model.variances, presets.LEAST_BLUR_SIGMA**2)
    )
    transform, operator, observed = noise.whiten_blur(
        model, degradation.kernel, data.values, data.known, degradation.factor[-1] * presets.PILOT_WIDTH
    )
    if degradation.least is not None:
        scaled = degradation.least / transform.level[(0,) * (transform.level.ndim - 1)]
        data = data._replace(degradation=dataclasses.replace(degradation, least=scaled))
    return _through(transform, step, data, method, lambda step, white: solve(step, white, operator, observed))


def are_unrelated(tiles: list[Observation]) -> bool:
    """Whether the channels show different things, as stains can. Sharing Gaussians then does harm."""
    maps = (noise.whitening_map(_model(data).whitening, data.values, presets.PILOT_WIDTH) for data in tiles)
    detail = np.mean(list(map(noise.detail_covariance, maps, (data.values for data in tiles))), axis=0)
    shown = np.diag(detail) > presets.CLEAR_DETAIL
    signal = detail[shown][:, shown] - np.eye(shown.sum())
    return bool(shown.sum() > 1 and np.linalg.eigvalsh(correlations(signal))[0] > presets.UNRELATED)


def _through(
    transform: noise.Whitening, step: Step, data: Observation, method: Method, solve: Solver
) -> Restored:
    """Solve the mapped tile. Mixtures go in and out through the map too, if the caller has a use for them."""
    values = noise.whiten(transform, data.values)
    patch = (step.solver.settings if isinstance(step.solver, Stage) else step.solver).patch
    if step.given:
        step = dataclasses.replace(step, initial=_mapped(transform, step.initial, patch, False))
    image, mixture, labels = solve(step, data._replace(values=values).with_sigma(transform.sigma))
    mixture = _mapped(transform, mixture, patch, True) if method.full_output else mixture
    return Restored(noise.unwhiten(transform, data.values, values, image), mixture, labels)


@functools.partial(jax.jit, static_argnums=(2, 3))
def _mapped(transform: noise.Whitening, mixture: Mixture, patch: tuple[int, ...], back: bool) -> Mixture:
    """Through the map's linear part, at its typical level."""
    level, size = jnp.sqrt((transform.level**2).mean(axis=spatial(transform.level))), mixture.means.shape[1]
    impulses = (jnp.eye(size).reshape(-1, len(level)) / level[None]).reshape(size, *patch, -1)
    matrix = apply_filter(transform.table, impulses).reshape(size, size).T
    return mapped(mixture, jnp.linalg.inv(matrix) if back else matrix)


def _at_two_scales(step: Step, data: Observation) -> Restored:
    """Blotches that are wider than a patch fit in one when the tile is shrunk."""
    fine = steps.denoise(step, data)
    if data.values.ndim > 3:  # A volume's patches average blotches out over slices.
        return fine
    small = dct_downscale(data.values, tuple(map(presets.coarse_side, data.values.shape[:2])))
    coarse = steps.denoise(step, data._replace(values=small, known=np.ones(small.shape, bool)))
    return fine._replace(
        image=merge_scales(fine.image, coarse.image, presets.COARSE_SHARE, presets.COARSE_REACH)
    )


def _one_by_one(step: Step, data: Observation) -> Restored:
    parts = []
    for channel, row in enumerate(np.eye(data.values.shape[-1])[:, None]):
        values, known = (array[..., channel : channel + 1] for array in (data.values, data.known))
        own = dataclasses.replace(step, initial=recombined(step.initial, row)) if step.given else step
        parts.append(_at_two_scales(own, data._replace(values=values, known=known)))
    return _joined(parts)


@jax.jit
def _joined(parts: list[Restored]) -> Restored:
    images, mixtures, labels = zip(*parts, strict=True)
    spread = map(recombined, mixtures, np.eye(len(parts))[..., None])
    means, covariances, weights = jax.tree.map(lambda *fields: sum(fields), *spread)
    return Restored(
        jnp.concatenate(images, axis=-1), Mixture(means, covariances, weights / len(parts)), labels[0]
    )


def _unbiased(
    transform: noise.Whitening, data: Observation, restored: Restored, sparsity: Scalar = 1.0
) -> Restored:
    if _model(data).median:
        image = noise.keep_median(transform, data.values, data.known, restored.image)
    else:
        image = noise.keep_flux(
            transform, data.values, data.known, restored.image, sparsity * presets.FLUX_WIDTH
        )
    return restored._replace(image=image)
