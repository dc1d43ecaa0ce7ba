"""The one pure function that restores a tile, whatever the task and the preset."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from plejax.core import Convolution, Mask, Mixture, Operator
from plejax.core.blur import WeightedBlur
from plejax.core.patterns import repeat_pattern
from plejax.core.samples import Resampling
from plejax.functional import presets, steps, whitening
from plejax.functional.linear import fitted_to_data, like_a_mask
from plejax.functional.method import Method, Step
from plejax.functional.observation import Observation, whole
from plejax.functional.programs import program
from plejax.functional.steps import Equation, Restored, in_colour
from plejax.solvers import MapEM, hierarchical_em, map_em
from plejax.solvers.projection import back_projection


def restore(data: Observation, method: Method) -> Restored:
    """Restore a tile by the steps of `method`. Outside `jit`, each stage runs as its own compiled program."""
    white, pattern = data.degradation.noise is None, data.degradation.pattern

    def fill(step: Step, data: Observation, solve: whitening.Solver = steps.fill) -> Restored:
        return solve(step, data) if white else whitening.fill(step, data, method, solve)

    if method.paper:
        return _as_in_paper(data, method)
    if method.deblur:
        return _deblur(method.deblur, data, method)
    if method.merge:
        restored = steps.run(method.merge, data, equation := _samples_equation(data))
        return restored._replace(image=fitted_to_data(equation, restored.image)) if method.exact else restored
    if method.fill:
        restored = fill(method.fill, data)
        if not (method.interpolate or method.demosaic or method.denoise):
            return restored
        data = data.filled(restored.image)
    if step := method.interpolate or method.demosaic:
        # Any samples of the pattern that were missing have been filled by now, and are treated as known.
        data = data._replace(known=repeat_pattern(pattern, whole(data.known.shape)))
        return fill(step, data, steps.denoise if method.demosaic else steps.fill)
    assert method.denoise
    return steps.denoise(method.denoise, data) if white else whitening.denoise(method.denoise, data, method)


def _deblur(step: Step, data: Observation, method: Method) -> Restored:
    """Undo a blur. A volume's strong blur also gets a preconditioner, and a start from back-projection."""
    kernel, factor = data.degradation.kernel, max(data.degradation.factor)
    assert kernel is not None
    if isinstance(varying := data.degradation.varying, Operator):
        # The varying blur comes first, and leaves nothing for the convolution to do.
        kernel = np.ones((1, 1), kernel.dtype)
        data = data._replace(degradation=dataclasses.replace(data.degradation, kernel=kernel))

    def solve(step: Step, data: Observation, blur: WeightedBlur, observed: Float[Array, "*S C"]) -> Restored:
        sigma = jnp.maximum(data.degradation.sigma, presets.MIN_DEBLURRING_NOISE)
        operator = blur @ varying if isinstance(varying, Operator) else blur
        if kernel.ndim > 2:
            operator = dataclasses.replace(blur, floor=presets.MIN_GAIN)
            start = back_projection(
                observed, operator, data.values, data.degradation.least, presets.START_STEPS
            )
            data = data._replace(values=start)
        added_noise = presets.zoom_noise(factor)
        return steps.run(
            step, data, Equation(observed, operator, sigma, sigma, added_noise, data.degradation.least)
        )

    if data.degradation.noise is None:
        return solve(step, data, WeightedBlur(kernel, data.known), data.values)
    return whitening.deblur(step, data, method, solve)


@program
def _samples_equation(data: Observation) -> Equation:
    """The equation for the samples of several frames, by the rule for any linear problem."""
    assert data.equations is not None
    operator = Resampling.of(data.equations.stencil, jnp.asarray(data.degradation.kernel))
    return like_a_mask(data.equations.target, operator, data.values.shape)


@program
def _as_in_paper(data: Observation, method: Method) -> Restored:
    """Run the paper's algorithm on one region: MAP-EM, or hierarchical MAP-EM if there is a blur."""
    step, sigma, pattern = method.paper, data.degradation.sigma, data.degradation.pattern
    assert step is not None
    assert isinstance(step.solver, MapEM)
    if method.positions is not None:
        assert data.degradation.kernel is not None
        blur, sigma = (
            Convolution(data.degradation.kernel),
            jnp.where(sigma > 0, sigma, presets.PAPER_DEBLURRING_NOISE),
        )
        floor = method.floor * sigma**2
        first, second = (_widened(layer, floor) for layer in (step.initial, method.positions))
        constants = {"iterations": step.solver.iterations, "epsilon": step.solver.epsilon}
        return Restored(*hierarchical_em(data.values, blur, first, second, sigma, **constants)[1][:3])
    mask = Mask(data.known)
    if pattern is not None:
        mask = Mask(repeat_pattern(pattern, whole(data.known.shape)), pattern.shape[:2])
    mixture = step.initial if step.given else in_colour(step.initial, data.values.shape[2])
    sigma = jnp.where(sigma > 0, sigma, presets.PAPER_SIGMA)
    return Restored(*map_em(data.values, mask, mixture, sigma, step.solver)[:3])


def _widened(mixture: Mixture, floor: Float[ArrayLike, ""]) -> Mixture:
    """The mixture with `floor` added to the diagonal of its covariances.

    Where noise hides the signal, the paper's M-step can only narrow a Gaussian, so it has to start wide.
    """
    identity = jnp.eye(mixture.means.shape[1])[None]
    return mixture._replace(covariances=mixture.covariances + floor * identity)
