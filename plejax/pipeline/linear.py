"""`plejax.solve`: any linear problem, from NumPy arrays in any units."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeGuard

import jax
import jax.numpy as jnp
import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from plejax.core import Mixture, Operator
from plejax.functional import linear, mixtures
from plejax.functional.linear import LinearProblem
from plejax.functional.programs import program
from plejax.pipeline.layers import Restoration
from plejax.pipeline.options import read_options
from plejax.pipeline.progress import Progress, reporter
from plejax.solvers.linear import unexplained_noise
from plejax.spec.checks import ChannelAxis, callers_layout, warn
from plejax.spec.damage import Damage
from plejax.spec.preset import Preset
from plejax.threads import serial_blas

# An operator counts as linear if it keeps to that within this share of its result's size.
_LINEARITY_TOLERANCE = 1e-3
# The two sides of <U f, y> = <f, U^H y> may differ by this share. Many projectors' adjoints are approximate.
_ADJOINT_TOLERANCE = 0.1
# A warning is given if the estimated noise is more than this share of the data's standard deviation.
_MAX_UNEXPLAINED = 0.25
# The image's range is that of the first estimate between these quantiles.
_RANGE_QUANTILES = (0.005, 0.995)
# That estimate depends a little on the range, so the two are found in turn this many times.
_RANGE_ROUNDS = 2
# The first guess of the range is this many times too large. Under too small a one, the prior would flatten
# the estimate, and so confirm it.
_RANGE_HEADROOM = 16.0


@serial_blas
def solve(
    observed: ArrayLike | Sequence[ArrayLike],
    operator: Any,
    shape: Sequence[int] | None = None,
    *,
    sigma: ArrayLike | None = None,
    dtype: DTypeLike = float,
    preset: str | Preset = "balanced",
    data_range: float | None = None,
    channel_axis: ChannelAxis = "auto",
    spacing: Sequence[float] | None = None,
    directions: int | None = None,
    mixture: Mixture | None = None,
    progress: Progress = False,
    full_output: bool = False,
) -> Any:
    """Find the image f from any linear measurements of it: y = U f + noise.

    Args:
        observed: y, real or complex, in any units. NaN and a masked array's masked values are missing. For
            a `core.Stack`, or a function that returns several arrays, it may be a tuple.
        operator: U. It is a `plejax.core.Operator`; a linear function that JAX can trace, of an image of
            this `shape`; or a SciPy `LinearOperator` or a matrix, on flattened arrays.
        shape: That of f: a picture, (H, W) or (H, W, C), or a volume. By default it is that of `observed`.
        sigma: The noise's standard deviation in the units of y, or that of each part of a complex y: one
            number, or one for each measurement. Without it, the noise is estimated from the part of y that
            no image can explain, and is 0 if there is no such part, as under a mask.
        dtype: `complex` for a complex image.

    The other keywords are as for `inpaint`. The paper's preset is not available.

    Returns:
        A NumPy array of `shape` in double precision, or a `Restoration`.

    Examples:
        >>> import numpy as np
        >>> import plejax
        >>> ramp = np.add.outer(np.arange(32.0), np.arange(32.0))
        >>> pairs = lambda image: image[:, ::2] + image[:, 1::2]
        >>> round(plejax.solve(pairs(ramp), pairs, ramp.shape, preset="fast")[16, 10])
        26
    """
    options = read_options(locals() | {"uncertainty": False, "strength": 1.0})
    if options.rules.as_in_paper:
        raise ValueError("the paper's algorithm takes no general operator; choose another preset")
    parts = [np.shape(part) for part in observed] if _is_several(observed) else None
    observed = _measurements(observed)
    image, axis = linear.image_like(observed.shape if shape is None else shape, dtype, channel_axis)
    if hasattr(operator, "matvec") or hasattr(operator, "ndim"):
        operator = _as_function(operator, image, observed)
    elif parts and not isinstance(operator, Operator):
        _check_parts(parts, jax.eval_shape(operator, image))
    noise = _measurements(0.0 if sigma is None else sigma)
    noise = np.where(np.isnan(observed), 0, noise) if noise.shape == observed.shape else noise
    if not (noise >= 0).all():
        raise ValueError("sigma must be 0 or more")

    # The data are brought near 1, where their squares fit float32.
    unit = float(np.abs(observed[np.isfinite(observed)]).max(initial=0)) or 1.0
    problem = linear.pose(observed / unit, operator, image, axis, noise / unit)
    _check(problem)
    if sigma is None:
        problem = _with_estimated_sigma(problem)
    step = np.float32(estimate_step(problem) if data_range is None else data_range / 255 / unit)
    if options.mixture:
        scaled = mixtures.to_caller(options.mixture, np.zeros(1), 1 / unit, centred=True)
        options = dataclasses.replace(options, mixture=scaled)
    with reporter(progress) as report:
        restored = jax.device_get(linear.solve(problem, step, options, report))
    if not np.isfinite(restored.image).all():
        raise FloatingPointError(
            "the solver lost precision and gave no finite result; check sigma and data_range"
        )
    scale = unit * float(step)
    result = scale * callers_layout(restored.image, axis).astype(np.promote_types(image.dtype, float))
    if not full_output:
        return result
    level = unit * float(np.sqrt(np.mean(np.square(problem.sigma))))
    learned = Mixture._make(np.asarray(field, float) for field in restored.mixture)
    learned = mixtures.to_caller(learned, np.zeros(1), scale, centred=True)
    steps = ("estimate the noise",) * (sigma is None) + ("solve by splitting",)
    return Restoration(result, learned, restored.labels, level, damage=Damage(sigma=level), steps=steps)


def _in_double(values: Any) -> np.ndarray:
    """The measurements in double precision, with NaN for masked ones."""
    values = np.ma.asarray(values)
    if values.dtype.kind not in "biufc":
        raise TypeError(f"observed must be an array of numbers, not dtype {values.dtype}")
    return values.astype(np.promote_types(values.dtype, float)).filled(np.nan)


def _is_several(values: Any) -> TypeGuard[Sequence[Any]]:
    """Whether these are several arrays: a tuple, or a list of unequal ones."""
    return isinstance(values, tuple) or (isinstance(values, list) and len(set(map(np.shape, values))) > 1)


def _measurements(values: Any) -> np.ndarray:
    """One array in double precision. Several are flattened and joined."""
    if _is_several(values):
        return np.concatenate([_in_double(array).ravel() for array in values])
    return _in_double(values)


def _check_parts(shapes: list[tuple[int, ...]], expected: Any) -> None:
    """Raise ValueError if a function returns several arrays, and they have other shapes than these."""
    wanted = [leaf.shape for leaf in jax.tree.leaves(expected)]
    if len(wanted) > 1 and wanted != shapes:
        raise ValueError(f"observed has the shapes {shapes}, but the operator gives {wanted}")


def _as_function(matrix: Any, image: jax.ShapeDtypeStruct, observed: np.ndarray) -> Callable[[Any], Any]:
    """A SciPy `LinearOperator` as a JAX function, which calls back to it for products and for the adjoint."""
    from scipy.sparse.linalg import aslinearoperator

    matrix = aslinearoperator(np.asarray(matrix) if isinstance(matrix, jax.Array) else matrix)
    if matrix.shape != (observed.size, image.size):
        raise ValueError(
            f"the operator is {matrix.shape}, but y has {observed.size} values and f has {image.size}"
        )
    probe = np.random.default_rng(0).standard_normal(image.size)
    measured = matrix.matvec(probe)
    try:
        ratio = np.vdot(probe, matrix.rmatvec(measured)).real / np.vdot(measured, measured).real
    except NotImplementedError:
        raise ValueError("the LinearOperator needs an rmatvec, which applies its adjoint") from None
    if abs(ratio - 1) > _ADJOINT_TOLERANCE:
        raise ValueError(f"rmatvec is not the adjoint of matvec: <f, U^H U f> is {ratio:.3g} times |U f|^2")
    is_complex = jnp.iscomplexobj(image) or np.iscomplexobj(measured)
    result = jax.ShapeDtypeStruct(observed.shape, jnp.result_type(complex if is_complex else float))

    def on_host(apply: Callable[[np.ndarray], Any], like: jax.ShapeDtypeStruct, values: jax.Array) -> Any:
        def call(values: Any) -> np.ndarray:
            product = np.reshape(apply(_in_double(np.asarray(values)).ravel()), like.shape)
            return (product if jnp.iscomplexobj(like) else product.real).astype(like.dtype)

        return jax.pure_callback(call, like, values)

    @jax.custom_vjp
    def forward(values: jax.Array) -> Any:
        return on_host(matrix.matvec, result, values)

    # JAX's cotangents are conjugated.
    forward.defvjp(
        lambda values: (forward(values), None),
        lambda _, cotangent: (on_host(matrix.rmatvec, image, cotangent.conj()).conj(),),
    )
    return forward


def _check(problem: LinearProblem) -> None:
    """Raise ValueError if the operator is not linear, or if it measures nothing."""
    if not _nonlinearity(problem) <= _LINEARITY_TOLERANCE:
        raise ValueError(
            "the operator is not linear: U(a - 2 b) is not U(a) - 2 U(b). Take any offset, magnitude, "
            "logarithm or clipping out of it, and undo that on the measurements"
        )
    if not problem.norms.any():
        raise ValueError("nothing is measured: the operator is zero wherever the measurements are known")


@program
def _nonlinearity(problem: LinearProblem) -> jax.Array:
    """How far the operator is from linear on two random images, as a share of its result."""
    first, second = 128 * jax.random.normal(jax.random.key(0), (2, *problem.start.shape))
    first, second, both = jax.lax.map(problem.operator, jnp.stack([first, second, first - 2 * second]))
    return jnp.abs(first - 2 * second - both).sum() / (jnp.abs(both).sum() + jnp.finfo(both.dtype).tiny)


def _with_estimated_sigma(problem: LinearProblem) -> LinearProblem:
    """The problem with the noise that it shows. It warns of so much that the operator may be wrong."""
    sigma = jnp.nan_to_num(_estimated_sigma(problem))
    if sigma > _MAX_UNEXPLAINED * np.std(np.asarray(problem.observed), where=np.asarray(problem.norms) > 0):
        warn(
            "much of the data is noise, or fits no image; if they are not that noisy, check the operator, "
            "the shape, and whether the image needs dtype=complex"
        )
    return problem._replace(sigma=sigma)


@program
def _estimated_sigma(problem: LinearProblem) -> jax.Array:
    return unexplained_noise(problem.observed, linear.whitened(problem, 1.0), problem.start.shape)


def estimate_step(problem: LinearProblem) -> float:
    """The image's units for each unit of the solvers' scale, which makes its range 255."""
    norms = np.broadcast_to(problem.norms, problem.observed.shape)
    rough = math.sqrt(np.mean((np.asarray(problem.observed, float)[norms > 0] / norms[norms > 0]) ** 2))
    step = _RANGE_HEADROOM * rough / 255 or 1.0
    for _ in range(_RANGE_ROUNDS):
        low, high = np.quantile(linear.first_estimate(problem, np.float32(step))[1], _RANGE_QUANTILES)
        # A constant image has no range but rounding's.
        step *= max(high - low, 1e-3 * abs(high)) / 255 or 1.0
    return step
