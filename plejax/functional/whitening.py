"""Running a step on a tile whose noise follows a model: whiten it, solve, and map the result back."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from plejax.core import Mixture, noise
from plejax.core.blur import WeightedBlur
from plejax.core.chroma import fine_colour_variance
from plejax.core.filters import apply_filter
from plejax.core.jpeg import limit_to_bounds
from plejax.core.linalg import namespace
from plejax.functional import presets, steps
from plejax.functional.method import Method, Step
from plejax.functional.mixtures import mapped, recombined
from plejax.functional.noise import SolverNoise
from plejax.functional.observation import Observation
from plejax.functional.programs import program
from plejax.functional.recipes import Stage
from plejax.functional.scales import Colours, Image, Scales
from plejax.functional.steps import Restored, Scalar
from plejax.spec.axes import spatial
from plejax.spec.noise import correlations
from plejax.threads import staggered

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
    spacing = xp.maximum(xp.mean(data.known, dtype=data.values.dtype), 0.01) ** -0.5
    transform, white = _stabilised(_model(data).whitening, data.values, spacing)
    restored = solve(_whitened_step(transform, step), data._replace(values=white).with_sigma(transform.sigma))
    image = _unwhitened(transform, data, white, restored.image, spacing)
    return _unwhitened_mixture(transform, restored._replace(image=image), step, method)


@program
def _stabilised(model: noise.NoiseModel, values: Image, spacing: Scalar) -> tuple[noise.Whitening, Image]:
    transform = noise.stabilising_map(model, values, spacing * presets.PILOT_WIDTH)
    return transform, noise.whiten(transform, values)


@program
def _unwhitened(
    transform: noise.Whitening, data: Observation, white: Image, image: Image, spacing: Scalar
) -> Image:
    """Map an estimate back from the domain of `white`. It keeps skewed noise's median, or else the mean."""
    image = noise.unwhiten(transform, data.values, white, image)
    if _model(data).median:
        return noise.keep_median(transform, data.values, data.known, image)
    return noise.keep_flux(transform, data.values, data.known, image, spacing * presets.FLUX_WIDTH)


def denoise(step: Step, data: Observation, method: Method) -> Restored:
    """Denoise after stabilising the noise's variance and flattening its spectrum.

    For a JPEG, the result is also limited to the quantisation bounds. If it is `method.compressed`, that is
    done after every stage.
    """
    scales, count = method.scales, data.values.shape[-1]
    transform, white, parts, *_ = _whitened(_model(data).whitening, data.values, scales)
    first = _whitened_step(
        transform, dataclasses.replace(step, refinements=()) if method.compressed else step
    )

    def denoised(part: Image, channels: Float[np.ndarray, "_ C"]) -> Restored:
        known = np.ones(part.shape, bool)
        if part.shape[:-1] == white.shape[:-1]:
            # Gaps have been filled by now, so any one of a part's channels can say what is known.
            known = namespace(data.known).take(data.known, channels.argmax(axis=1), axis=-1)
        own = dataclasses.replace(first, initial=recombined(first.initial, channels)) if step.given else first
        return steps.denoise(own, data._replace(values=part, known=known).with_sigma(transform.sigma))

    pairs = zip(parts, scales.channels(count), strict=True)
    results = staggered([functools.partial(denoised, *pair) for pair in pairs])
    if method.compressed:
        image, white = _within_bounds(transform, data, data.values, white, results[0].image)
        for stage in step.refinements:
            equation = steps.denoising_equation(data._replace(values=white).with_sigma(transform.sigma))
            image, white = _within_bounds(
                transform, data, image, white, steps.refined(stage, equation, white)
            )
    else:
        image = _joined(transform, data, white, [result.image for result in results], scales)
    restored = results[0]._replace(image=image)
    if method.full_output and scales.apart:
        restored = restored._replace(mixture=_block_diagonal([result.mixture for result in results[:count]]))
    elif method.full_output and scales.small_copy == "colours":
        restored = restored._replace(mixture=_from_luma(restored.mixture, white, transform.sigma))
    return _unwhitened_mixture(transform, restored, step, method)


class WhitenedTile(NamedTuple):
    """A tile that is ready to be denoised. Its last two fields are relative to the noise's variance."""

    transform: noise.Whitening
    white: Image
    parts: list[Image]
    detail: Float[Array, "C C"] | None = None
    """The covariance of the channels' detail, if they are denoised together."""
    left_out: Scalar = 0.0
    """The variance of the colour detail that the parts leave out."""


@program
def _whitened(model: noise.NoiseModel, values: Image, scales: Scales) -> WhitenedTile:
    """Whiten a tile's noise, and divide it into parts."""
    transform, detail = noise.whitening_map(model, values, presets.PILOT_WIDTH), None
    if values.shape[-1] > 1 and not scales.apart:
        detail = noise.detail_covariance(transform, values)
        transform = noise.rotate_colours(transform, detail)
    white = noise.whiten(transform, values)
    tile = WhitenedTile(transform, white, scales.parts(white), detail)
    if scales.small_copy != "colours":
        return tile
    return tile._replace(left_out=fine_colour_variance(white, tile.parts[1]) / transform.sigma**2)


@program
def _joined(
    transform: noise.Whitening, data: Observation, white: Image, parts: list[Image], scales: Scales
) -> Image:
    """The tile from its denoised parts, within its JPEG's bounds if it has any."""
    image = _unwhitened(transform, data, white, scales.joined(parts, white, transform.sigma), 1.0)
    bounds = _model(data).bounds
    return image if bounds is None else limit_to_bounds(bounds, data.values, data.known, image)


@program
def _within_bounds(
    transform: noise.Whitening, data: Observation, image: Image, white: Image, changed: Image
) -> tuple[Image, Image]:
    """Map `changed` back as `unwhiten` does, and limit it to the JPEG's bounds. Returns it whitened too."""
    bounds = _model(data).bounds
    assert bounds is not None
    image = limit_to_bounds(bounds, data.values, data.known, noise.unwhiten(transform, image, white, changed))
    return image, noise.whiten(transform, image)


def deblur(
    step: Step,
    data: Observation,
    method: Method,
    solve: Callable[[Step, Observation, WeightedBlur, Array], Restored],
) -> Restored:
    """Undo a blur under a model of noise.

    `solve` takes the step, the scaled tile, the whitened operator and the whitened observation.
    """
    transform, operator, observed, values, least = _whitened_blur(data)
    scaled = data._replace(values=values, degradation=dataclasses.replace(data.degradation, least=least))
    restored = solve(_whitened_step(transform, step), scaled.with_sigma(transform.sigma), operator, observed)
    restored = restored._replace(image=transform.level * restored.image)
    return _unwhitened_mixture(transform, restored, step, method)


@program
def _whitened_blur(
    data: Observation,
) -> tuple[noise.Whitening, WeightedBlur, Image, Image, Array | None]:
    """The whitening map, the whitened operator and observation, the scaled values, and their lower bound."""
    model, degradation = _model(data).whitening, data.degradation
    model = model._replace(variances=jnp.maximum(model.variances, presets.MIN_DEBLURRING_NOISE**2))
    transform, operator, observed = noise.whiten_blur(
        model, degradation.kernel, data.values, data.known, degradation.factor[-1] * presets.PILOT_WIDTH
    )
    level = transform.level[(0,) * (transform.level.ndim - 1)]
    least = None if degradation.least is None else degradation.least / level
    return transform, operator, observed, data.values / transform.level, least


def measure_colours(tiles: list[Observation], scales: Scales) -> Colours:
    """How the channels of these tiles differ. `scales` are the parts in which they would likely be denoised.

    They are unrelated if the correlation matrix of their detail, with the noise subtracted, is far from
    singular; a joint mixture would then do harm. Channels with too little detail are left out of that.
    """
    whitened = (_whitened(_model(data).whitening, data.values, scales) for data in tiles)
    found = jax.device_get([(tile.detail, tile.left_out) for tile in whitened])
    detail, left_out = (np.mean(part, axis=0) for part in zip(*found, strict=True))
    has_detail = np.diag(detail) > presets.CLEAR_DETAIL
    signal = detail[has_detail][:, has_detail] - np.eye(has_detail.sum())
    if has_detail.sum() > 1 and np.linalg.eigvalsh(correlations(signal))[0] > presets.UNRELATED:
        return "unrelated"
    return "coarse" if scales.small_copy == "colours" and left_out < presets.FINE_COLOUR else "fine"


def _patch(step: Step) -> tuple[int, ...] | None:
    return (step.solver.settings if isinstance(step.solver, Stage) else step.solver).patch


def _whitened_step(transform: noise.Whitening, step: Step) -> Step:
    """The step with its mixture whitened, if that is the caller's."""
    if not step.given:
        return step
    return dataclasses.replace(step, initial=_map_mixture(transform, step.initial, _patch(step), False))


def _unwhitened_mixture(
    transform: noise.Whitening, restored: Restored, step: Step, method: Method
) -> Restored:
    """The result with its learned mixture mapped back, if the caller wants that."""
    if not method.full_output:
        return restored
    return restored._replace(mixture=_map_mixture(transform, restored.mixture, _patch(step), True))


@functools.partial(jax.jit, static_argnums=(2, 3))
def _map_mixture(
    transform: noise.Whitening, mixture: Mixture, patch: tuple[int, ...], inverse: bool
) -> Mixture:
    """Apply the linear part of `transform` to a mixture, or its `inverse`, at the typical noise level."""
    level, size = jnp.sqrt((transform.level**2).mean(axis=spatial(transform.level))), mixture.means.shape[1]
    impulses = (jnp.eye(size).reshape(-1, len(level)) / level[None]).reshape(size, *patch, -1)
    matrix = apply_filter(transform.table, impulses).reshape(size, size).T
    return mapped(mixture, jnp.linalg.inv(matrix) if inverse else matrix)


@jax.jit
def _block_diagonal(mixtures: list[Mixture]) -> Mixture:
    """One mixture from those of single channels."""
    embedded = map(recombined, mixtures, np.eye(len(mixtures))[..., None])
    means, covariances, weights = jax.tree.map(lambda *fields: sum(fields), *embedded)
    return Mixture(means, covariances, weights / len(mixtures))


@jax.jit
def _from_luma(luma: Mixture, white: Image, sigma: Scalar) -> Mixture:
    """A mixture of the luma, extended to the tile's colours."""
    gray = luma._replace(covariances=luma.covariances / white.shape[-1])
    return steps.in_tile_colours(gray, white, jnp.ones(white.shape, bool), sigma, (1, 1))
