"""Splitting: the operator acts on the whole image, and patches see only white noise.

A data step fits the observation; a denoising step applies the patch prior at a noise level s that falls
geometrically. All patches of a Gaussian then share one Wiener filter whatever the operator is. This is
EPLL's splitting (Zoran and Weiss 2011) with ADMM's multiplier, and a prior learned from the image itself.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from plejax.core.groups import match_patches
from plejax.core.linalg import matmul
from plejax.core.mixture import Mixture, m_step
from plejax.core.operators import Operator, static
from plejax.core.patches import extract_patches, mean_projector, patch_grid, patch_strides
from plejax.solvers.denoisers import (
    Denoiser,
    Filtering,
    by_symmetry,
    classify,
    group_denoiser,
    mixture_denoiser,
    roughness,
    selection_matrix,
)
from plejax.solvers.solution import Solution, checked_patch, label_map, solution
from plejax.spec.axes import Size, per_axis

# A group's misfit is read from so many of its best matches, and counts up to this many times sigma^2.
_TELLING, _MOST_MISFIT = 8, 1.2


@dataclasses.dataclass(frozen=True, kw_only=True)
class _Loop:
    rounds: int = static(8)
    """Times the prior is learned, each at a lower noise level."""
    steps: int = static(2)
    """Denoising and data steps in a round."""
    stride: int = static(3)
    """Pixels between patches. The grid moves every round."""
    data_iterations: int = static(8)
    """Conjugate-gradient iterations in a data step that has no closed form."""
    first_noise: float = 17.0
    """s in the first round, in the image's units."""
    last_noise: float = 3.0
    """s in the last round."""
    coupling: float = 1.0
    """The data step is held to the denoised image with weight `coupling * sigma^2 / s^2`."""
    momentum: float = 0.65
    """The share of the last move that is repeated."""
    feedback: float = 1.3
    """The multiplier's step: 1 is ADMM, 0 is half-quadratic splitting, 2 or more diverges."""
    memory: float = 1.0
    """The share of the multiplier kept from step to step."""
    select_from: float = 1.1
    """Patches are classified or matched on a blend of the denoiser's output (0) and input (1)."""
    learn_from: float = 0.45
    """The same blend, for the image that covariances are learned from."""
    floor: float = 0.02
    """Learned covariances get `floor * s^2` on their diagonal."""
    window: float = 2.5
    """The width in pixels of the Gaussian window under which patches are averaged."""
    trust: float = 0.5
    """Patches are weighted by the share of noise their filter passes, to the power `-trust`."""
    sharpening: float | None = None
    """From 0 to 1.5: pushes a filter's gains towards 0 and 1, as a prior learned from noise needs."""
    least: Any = None
    """A lower bound on the result: a number, or one for each channel."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class Splitting(_Loop):
    """Settings of `split`. Integers shape the compiled program; floats are traced."""

    patch: tuple[int, ...] | None = static(None)
    """The sides of the mixture's patches, if they are not equal."""
    chroma_atoms: int = static(5)
    """How many DCT atoms of each colour difference take part in selection."""
    symmetric: bool = static(False)
    """Select as if half a turn left each Gaussian the same, which halves the cost."""
    epsilon: float = 0.0
    """Added to the diagonal of each covariance, on top of `floor`'s share."""
    adaptation: float = 0.3
    """A Gaussian is filtered at s times its roughness to this power: a fill errs most in texture."""
    emphasis: float = 0.8
    """Patches are weighted by their Gaussian's roughness to this power, which lets texture spread."""
    selection_noise: float = 1.5
    """Selection assumes noise of `selection_noise * s`."""
    shrinkage: float = 50.0
    """How many patches each initial covariance counts for in the M-step."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, kw_only=True)
class Refinement(_Loop):
    """Settings of `refine`. Integers and `across` shape the compiled program; floats are traced."""

    patch_size: Size = static(8)
    """One side, or one for each axis."""
    group_size: int = static(48)
    """Patches in a group."""
    radius: int = static(12)
    """How far, in pixels, similar patches are looked for."""
    across: bool = static(False)
    """Model a group across its patches instead of across pixels: cheaper, and better against noise."""
    centring: float | None = None
    """The level taken off a patch moves by this share from its group's mean to its own."""
    ranking: float = 0.0
    """The n-th best match in a group is weighted by n to the power `-ranking`."""
    adaptation: float | None = None
    """log s falls by this times a group's mean squared misfit over sigma^2: what was removed is not left."""
    blend: float = 0.0
    """The share of the starting estimate kept in the result; the two make different mistakes."""


class _State(NamedTuple):
    denoised: Float[Array, "*S C"]
    fitted: Float[Array, "*S C"]
    multiplier: Float[Array, "*S C"]
    noisy: Float[Array, "*S C"]
    """The denoiser's next input."""

    def blend(self, share: Float[ArrayLike, ""]) -> Float[Array, "*S C"]:
        return self.denoised + share * (self.noisy - self.denoised)


def grid_offset(index: Int[Array, ""], patch: tuple[int, ...], stride: int) -> Int[Array, " A"]:
    """Hops of half a stride down the diagonals of a cell, so that successive grids differ most."""
    hop = index * (stride // 2)
    drift = index // 2 * (1 - stride % 2)  # An even stride would otherwise repeat after two hops.
    hops = jnp.stack([hop + index // 3, hop + drift, hop + index // stride][-len(patch) :])
    return hops % jnp.array(patch_strides(patch, stride))


def _alternate(
    observed: Float[Array, "..."],
    operator: Operator,
    sigma: Float[ArrayLike, ""],
    start: Float[Array, "*S C"],
    settings: _Loop,
    learn: Callable[[Any, _State, Int[Array, ""], Float[Array, ""]], tuple[Any, Denoiser]],
    prior: Any,
) -> tuple[Float[Array, "*S C"], Any]:
    """Run the rounds. `learn(prior, state, round, s)` returns the next prior and its denoiser."""
    fraction = jnp.arange(settings.rounds + 1, dtype=float) / max(settings.rounds - 1, 1)
    levels = settings.first_noise * (settings.last_noise / settings.first_noise) ** jnp.minimum(fraction, 1)

    def fit(anchor: Array, guess: Array, noise: Array) -> Float[Array, "*S C"]:
        weight = settings.coupling * (sigma / noise) ** 2
        return operator.proximal(observed, anchor, weight, guess, settings.data_iterations)

    def run_round(carry: tuple[_State, Any], index: Int[Array, ""]) -> tuple[tuple[_State, Any], None]:
        state, prior = carry
        prior, denoise = learn(prior, state, index, levels[index])

        def step(state: _State, next_noise: Float[Array, ""]) -> tuple[_State, None]:
            denoised = denoise(state.noisy)
            if settings.least is not None:
                denoised = jnp.maximum(denoised, jnp.broadcast_to(settings.least, denoised.shape))
            fitted = fit(denoised - state.multiplier, state.fitted, next_noise)
            multiplier = settings.memory * state.multiplier + settings.feedback * (fitted - denoised)
            noisy = fitted + settings.momentum * (fitted - state.fitted) + multiplier
            return _State(denoised, fitted, multiplier, noisy), None

        upcoming = jnp.full(settings.steps, levels[index]).at[-1].set(levels[index + 1])
        return (lax.scan(step, state, upcoming)[0], prior), None

    fitted = fit(start, start, levels[0])
    state = _State(start, fitted, jnp.zeros_like(start), fitted)
    (state, prior), _ = lax.scan(run_round, (state, prior), jnp.arange(settings.rounds))
    return state.denoised, prior


@jax.jit
def split(
    observed: Float[Array, "..."],
    operator: Operator,
    mixture: Mixture,
    sigma: Float[ArrayLike, ""],
    start: Float[Array, "*S C"],
    settings: Splitting = Splitting(),
) -> Solution:
    """Restore an image under any linear operator, learning the mixture as it goes.

    Periodic masks make this drift into aliasing; give those to `map_em`.

    Args:
        observed: y = U f + noise.
        operator: U.
        mixture: Zero-mean Gaussians over mean-removed patches, such as `stationary_mixture`'s.
        sigma: The noise level of `observed`. It may be 0 for a mask.
        start: A rough estimate of f, such as a smooth fill or the blurred image.
        settings: The defaults suit a random mask on an image scaled 0 to 255.
    """
    shape, size = start.shape, checked_patch(mixture, start.shape, settings.patch)
    how = Filtering(size, settings.window, settings.trust, settings.sharpening)
    centre = jnp.asarray(np.eye(mixture.means.shape[1]) - mean_projector(math.prod(size), shape[-1]))
    atoms = selection_matrix(size, shape[-1], settings.chroma_atoms)
    features = jnp.asarray(atoms, start.dtype)
    parts = (
        [jnp.asarray(part, start.dtype) for part in by_symmetry(atoms, shape[-1])]
        if settings.symmetric
        else [features]
    )

    def grid(index: Int[Array, ""]) -> Int[Array, "*grid A"]:
        return patch_grid(shape, size, settings.stride, grid_offset(index, size, settings.stride))

    def learn(
        prior: tuple[Mixture, Int[Array, " P"]], state: _State, index: Int[Array, ""], noise: Float[Array, ""]
    ) -> tuple[tuple[Mixture, Int[Array, " P"]], Denoiser]:
        current, corners = prior[0], grid(index).reshape(-1, len(size))
        # Nothing has been denoised before the first round: it has full noise and nothing to learn from.
        doubt = jnp.maximum(settings.selection_noise, jnp.where(index == 0, 1.0, 0.0))
        current, image, level = lax.stop_gradient((current, state.blend(settings.select_from), doubt * noise))
        labels = classify(current, parts, extract_patches(image, corners, size), level)
        learned = lax.cond(
            index == 0,
            lambda: mixture._replace(weights=jnp.sign(mixture.weights) / jnp.sign(mixture.weights).sum()),
            lambda: m_step(
                matmul(extract_patches(state.blend(settings.learn_from), corners, size), centre),
                labels,
                mixture,
                epsilon=settings.epsilon + settings.floor * noise**2,
                shrinkage=settings.shrinkage,
                learn_means=False,
            ),
        )
        rough = roughness(learned, features)
        levels, weights = noise * rough**settings.adaptation, rough**settings.emphasis
        return (learned, labels), mixture_denoiser(learned, labels, corners, shape, levels, weights, how)

    corners = grid(jnp.asarray(settings.rounds - 1))
    unlabelled = jnp.zeros(corners.size // len(size), int)
    image, (learned, labels) = _alternate(
        observed, operator, sigma, start, settings, learn, (mixture, unlabelled)
    )
    return solution(image, learned, label_map(labels, corners, size, shape))


@jax.jit
def refine(
    observed: Float[Array, "..."],
    operator: Operator,
    sigma: Float[ArrayLike, ""],
    start: Float[Array, "*S C"],
    settings: Refinement,
) -> Float[Array, "*S C"]:
    """Improve a good estimate by splitting with one Gaussian for each group of similar patches.

    A mixture's clusters hold thousands of patches; groups hold a few dozen, and so follow texture more
    closely. They can only be found in an image that is nearly right, so `start` is another solver's result.
    """
    size = per_axis(settings.patch_size, start.ndim - 1)
    how = Filtering(size, *(getattr(settings, name) for name in Filtering._fields[1:]))

    def learn(
        _: None, state: _State, index: Int[Array, ""], noise: Float[Array, ""]
    ) -> tuple[None, Denoiser]:
        groups = match_patches(
            state.blend(settings.select_from),
            size,
            settings.stride,
            settings.radius,
            settings.group_size,
            grid_offset(index, size, settings.stride),
        )
        levels = jnp.full(len(groups), noise, start.dtype)
        if settings.adaptation is not None:
            misfit = operator.adjoint(observed - operator(state.noisy), start.shape) / sigma
            squares = extract_patches((misfit**2).mean(axis=-1, keepdims=True), groups[:, :_TELLING], size)
            levels *= jnp.exp(-settings.adaptation * jnp.minimum(squares.mean(axis=(1, 2)), _MOST_MISFIT))
        pilot = state.blend(settings.learn_from)
        return None, group_denoiser(pilot, groups, levels, settings.floor, how, settings.steps > 1)

    image, _ = _alternate(observed, operator, sigma, start, settings, learn, None)
    return image + settings.blend * (start - image)
