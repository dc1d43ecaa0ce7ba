"""Solving y = U f + noise for any linear operator, by one rule.

The problem is made real, and its noise white. It then gets the noise levels of the mask that it is most like.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Inexact

from plejax.core import Operator
from plejax.core.filters import smooth
from plejax.core.operators import as_vector
from plejax.core.traced import Traced
from plejax.functional import mixtures, presets, steps
from plejax.functional.method import bind
from plejax.functional.observation import Degradation, Observation
from plejax.functional.options import Options
from plejax.functional.programs import program
from plejax.functional.steps import Equation, Restored
from plejax.functional.voxels import Voxels
from plejax.solvers.linear import RealForm, as_parts, density_and_noise, row_norms, smooth_estimate
from plejax.spec.checks import ChannelAxis, callers_layout, channels_last, check_layout, check_volume, integer


class LinearProblem(NamedTuple):
    """The problem in real arrays."""

    operator: RealForm
    observed: Float[Array, "parts *M"]
    norms: Float[Array, "1 *M"]
    """The norm of each of the operator's rows, roughly. It is 0 for a measurement that is missing."""
    sigma: Float[Array, "..."]
    """One number, or one for each measurement."""
    start: Float[Array, "*S C"]
    """What the first estimate corrects. It is zero unless the caller gave one."""


def image_like(shape: Any, dtype: Any, channel_axis: ChannelAxis) -> tuple[jax.ShapeDtypeStruct, int | None]:
    """The checked shape and dtype of f, and its channel axis."""
    sides = tuple(integer("each side in shape", side, 1) for side in np.atleast_1d(shape).tolist())
    if len(sides) < 2:
        raise ValueError(f"pass the image's shape as shape=; {sides} is not that of a picture or a volume")
    axis = check_layout(jax.ShapeDtypeStruct(sides, np.float32), None, channel_axis)
    return jax.ShapeDtypeStruct(
        sides, jnp.result_type(complex if np.dtype(dtype).kind == "c" else float)
    ), axis


def as_operator(
    operator: Operator | Callable[[Array], Any], image: jax.ShapeDtypeStruct, axis: int | None
) -> Operator:
    """An `Operator` as it is, or a function of images in the caller's layout as one of channels-last ones."""
    if isinstance(operator, Operator):
        return operator
    if not callable(operator):
        raise TypeError(f"operator must be an Operator or a linear function, not {type(operator).__name__}")
    try:
        return Traced.of(lambda values: operator(callers_layout(values, axis)), image)
    except (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError) as error:
        raise TypeError(
            "JAX cannot trace the operator; write it with jax.numpy, or pass plejax.solve a SciPy "
            "LinearOperator with matvec and rmatvec"
        ) from error


def pose(
    observed: Any, operator: Any, image: jax.ShapeDtypeStruct, axis: int | None, sigma: Any, start: Any = None
) -> LinearProblem:
    """Check the arguments against each other, and make them real.

    `image` has the shape and dtype of f in the caller's layout, and `axis` is its channel axis.
    """
    image = jax.eval_shape(lambda values: channels_last(values, axis), image)
    operator = as_operator(operator, image, axis)
    expected = jax.eval_shape(operator, image)
    observed, sigma = _shaped_like(expected, observed, "observed"), jnp.asarray(sigma, float)
    if jnp.iscomplexobj(observed) and not jnp.iscomplexobj(expected):
        raise TypeError(
            "the measurements are complex and the operator's are not; for a complex image, pass dtype=complex"
        )
    if sigma.ndim:
        sigma = _shaped_like(expected, sigma, "sigma")[None]
    start = jnp.zeros_like(image) if start is None else channels_last(start.astype(image.dtype), axis)
    carrier = jnp.ones((), image.dtype) if jnp.iscomplexobj(image) else None
    return _real_problem(RealForm(operator, 1.0, carrier), observed.astype(expected.dtype), sigma, start)


def _shaped_like(expected: jax.ShapeDtypeStruct, values: Any, name: str) -> Array:
    """The values in the shape of the operator's result, from which theirs may differ by axes of length 1."""
    several = isinstance(values, tuple | list) and expected.ndim == 1
    values = as_vector(list(map(jnp.asarray, values))) if several else jnp.asarray(values)
    if [side for side in values.shape if side != 1] != [side for side in expected.shape if side != 1]:
        raise ValueError(f"{name} has shape {values.shape}, but the operator gives {expected.shape}")
    return values.reshape(expected.shape)


@program
def _real_problem(operator: RealForm, observed: Array, sigma: Array, start: Array) -> LinearProblem:
    start, known = operator.encoded(start), jnp.isfinite(observed)[None] & ~jnp.isinf(sigma)
    norms = jnp.where(known, row_norms(operator, start.shape), 0)
    parts = jnp.where(norms > 0, as_parts(observed), 0)
    return LinearProblem(operator, parts, norms, jnp.where(jnp.isinf(sigma), 0, sigma), start)


def whitened(problem: LinearProblem, step: Float[ArrayLike, ""]) -> RealForm:
    """The operator whose noise has a sigma of 1, on the solvers' scale. `step` is the image's unit there.

    Every measurement is taken to have a little noise for the norm of its row. So where there is no other,
    rows of any scale count alike.
    """
    is_row = problem.norms > 0
    least = presets.MIN_MEASUREMENT_NOISE * jnp.where(is_row, problem.norms, 1)
    weights = jnp.where(is_row, 1 / jnp.hypot(problem.sigma / step, least), 0)
    return dataclasses.replace(problem.operator, weights=weights)


@program
def first_estimate(
    problem: LinearProblem, step: Float[ArrayLike, ""]
) -> tuple[Equation, Float[Array, "*S C"]]:
    """The whitened equation, and the image that its solver starts from. Both are on the solvers' scale."""
    operator, start = whitened(problem, step), problem.start / step
    observed = operator.weights * (problem.observed / step)
    start = start + smooth_estimate(observed - operator(start), operator, start.shape)
    if operator.carrier is not None:
        image = operator.decoded(start)
        operator = dataclasses.replace(operator, carrier=_carrier(image))
        start = operator.encoded(image)
    return like_a_mask(observed, operator, start.shape), start


def like_a_mask(observed: Float[ArrayLike, "..."], operator: Operator, shape: tuple[int, ...]) -> Equation:
    """The equation for noise of sigma 1, with the difficulty and noise of the mask most like it."""
    density, noise = density_and_noise(operator, shape)
    difficulty = -jnp.log(density.clip(presets.MIN_DENSITY, 1))
    return Equation(observed, operator, 1.0, difficulty, noise, any_noise=True)


def _carrier(image: Inexact[Array, "*S C"]) -> Inexact[Array, "*S C"]:
    """The image's smooth phase, less 45 degrees, as a factor of magnitude 1.

    Divided by it, the image has nearly equal real and imaginary parts, which the solvers take as brightness.
    """
    real, imaginary = (smooth(part, presets.PHASE_WIDTH) for part in as_parts(jax.lax.stop_gradient(image)))
    phase = jnp.arctan2(imaginary, real) - math.pi / 4
    return jax.lax.complex(jnp.cos(phase), jnp.sin(phase))


def solve(
    problem: LinearProblem, step: Any, options: Options, report: Callable[[int, int], object] | None = None
) -> Restored:
    """Run the preset's recipe. The image is on the solvers' scale, and is complex if the problem's is.

    `report` is called with (done, total) after each stage.
    """
    *sides, channels = problem.start.shape
    spacing = check_volume(problem.start, True, options.spacing)
    recipes = presets.recipes(options.preset, presets.layout_of(len(sides), channels))
    initial = options.mixture and mixtures.to_solver(options.mixture, np.zeros(channels), step, centred=True)
    voxels = Voxels(tuple(sides), spacing) if len(sides) > 2 else None
    bound = bind(recipes.linear, initial, options, voxels, channels, None)

    def done(stages: int, image: Array) -> None:
        if report:
            jax.block_until_ready(image)
            report(stages, 2 + len(bound.refinements))

    equation, start = first_estimate(problem, step)
    done(1, start)
    data = Observation(start, np.ones(start.shape, bool), 1.0, Degradation(0.0))
    image, mixture, labels = steps.run(dataclasses.replace(bound, refinements=()), data, equation)
    done(2, image)
    for stages, stage in enumerate(bound.refinements, 3):
        done(stages, image := steps.refined(stage, equation, image))
    assert isinstance(equation.operator, RealForm)
    return Restored(equation.operator.decoded(fitted_to_data(equation, image)), mixture, labels)


@program
def fitted_to_data(equation: Equation, image: Float[Array, "*S C"]) -> Float[Array, "*S C"]:
    """Move the denoiser's last output towards the data: all the way without noise, as `steps.fill` does."""
    observed, weight = jnp.asarray(equation.observed), presets.FILL_ERROR**-2
    return equation.operator.proximal(observed, image, weight, image, presets.LAST_DATA_ITERATIONS)
