"""The splitting loop: the operator acts on the whole image, and the prior sees only white noise.

A data step fits the observation; a denoising step applies the prior at a noise level s that falls
geometrically. This is EPLL's splitting (Zoran and Weiss 2011) with ADMM's multiplier. `split`, `refine` and
`plug_and_play` differ only in the denoiser that they give it for each round.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

from plejax.core.operators import Operator, static
from plejax.core.patches import patch_strides
from plejax.solvers.denoisers import Denoiser
from plejax.solvers.iteration import Info, Steps, misfit, residual


@dataclasses.dataclass(frozen=True, kw_only=True)
class LoopSettings:
    """The settings that `Splitting` and `Refinement` share."""

    rounds: int = static(8)
    """How many times the prior is learned, each time at a lower noise level s."""
    steps: int = static(2)
    """Denoising and data steps in a round."""
    stride: int = static(3)
    """Pixels between patches. The grid moves every round."""
    data_iterations: int = static(8)
    """Conjugate-gradient iterations in a data step that has no closed form."""
    from_denoised: bool = static(False)
    """Start those iterations from the denoiser's output, and not from the last data step's. That takes more
    of them, but is exact in the operator's null space, where they hardly move if there is little noise."""
    first_noise: float = 17.0
    """s in the first round, in the image's units."""
    last_noise: float = 3.0
    """s in the last round."""
    coupling: float = 1.0
    """The ADMM penalty: the data step weights its distance to the denoised image by
    `coupling * sigma^2 / s^2`."""
    momentum: float = 0.65
    """The fraction of the data step's last change that is added again to the denoiser's input."""
    feedback: float = 1.3
    """The dual step: 1 is ADMM, 0 is half-quadratic splitting, 2 or more diverges."""
    memory: float = 1.0
    """The factor on the previous multiplier in each dual update: 1 is ADMM, and less makes it decay."""
    select_from: float = 1.1
    """Patches are classified or matched on a blend of the denoiser's output (0) and input (1)."""
    learn_from: float = 0.45
    """Covariances are learned from a blend of the denoiser's output (0) and input (1)."""
    floor: float = 0.02
    """Learned covariances get `floor * s^2` on their diagonal."""
    window: float = 2.5
    """The width in pixels of the Gaussian window under which patches are averaged."""
    trust: float = 0.5
    """An aggregation weight exponent: patches are weighted by the share of noise that their filter passes,
    to the power `-trust`."""
    sharpening: float | None = None
    """From 0 to 1.5: how strongly the eigenvalues of each Wiener filter are pushed towards 0 and 1, which
    helps when the covariances were learned from noisy patches."""
    least: Any = None
    """A lower bound on the result: a number, or one for each channel."""


class Iterates(NamedTuple):
    """ADMM's variables."""

    denoised: Float[Array, "*S C"]
    """x, the denoiser's output."""
    fitted: Float[Array, "*S C"]
    """z, the data step's output."""
    multiplier: Float[Array, "*S C"]
    """The scaled dual variable of the constraint z = x."""
    noisy: Float[Array, "*S C"]
    """The denoiser's next input."""

    def blend(self, share: Float[ArrayLike, ""]) -> Float[Array, "*S C"]:
        """The image between the denoiser's last output (0) and its next input (1)."""
        return self.denoised + share * (self.noisy - self.denoised)


class SplittingState(NamedTuple):
    """What one round hands to the next."""

    iteration: Int[Array, ""]
    """How many rounds are done."""
    iterates: Iterates
    prior: Any
    """What the prior has learned, if it keeps anything."""


def grid_offset(index: Int[Array, ""], patch: tuple[int, ...], stride: int) -> Int[Array, " A"]:
    """The offset of the patch grid in round `index`.

    It moves diagonally by about half a stride each round, so that successive grids differ as much as
    possible.
    """
    shift = index * (stride // 2)
    drift = index // 2 * (1 - stride % 2)  # An even stride would otherwise repeat after two rounds.
    shifts = jnp.stack([shift + index // 3, shift + drift, shift + index // stride][-len(patch) :])
    return shifts % jnp.array(patch_strides(patch, stride))


def admm_steps(
    observed: Float[Array, "..."],
    operator: Operator,
    sigma: Float[ArrayLike, ""],
    start: Float[Array, "*S C"],
    settings: LoopSettings,
    learn: Callable[[Any, Iterates, Int[Array, ""], Float[Array, ""]], tuple[Any, Denoiser]],
    prior: Any = None,
) -> Steps:
    """The splitting loop as `Steps`. One step is one round, and the result is the denoiser's last output.

    `learn(prior, iterates, round, s)` returns the updated prior and the round's denoiser. With u the
    multiplier, a round then repeats these updates `settings.steps` times:

        x = denoise(noisy)
        z = argmin |U z - y|^2 + coupling (sigma / s)^2 |z - (x - u)|^2
        u = memory u + feedback (z - x)
        noisy = z + momentum (z - previous z) + u
    """
    fraction = jnp.arange(settings.rounds + 1, dtype=float) / max(settings.rounds - 1, 1)
    noise_levels = settings.first_noise * (settings.last_noise / settings.first_noise) ** jnp.minimum(
        fraction, 1
    )

    def data_step(anchor: Array, guess: Array, noise: Array) -> Float[Array, "*S C"]:
        weight = settings.coupling * (sigma / noise) ** 2
        return operator.proximal(observed, anchor, weight, guess, settings.data_iterations)

    def energy(iterates: Iterates, noise: Float[Array, ""]) -> Float[Array, ""]:
        variance = jnp.asarray(sigma, start.dtype) ** 2
        squares = (residual(observed, operator, iterates.fitted) ** 2).sum()
        gap = ((iterates.fitted - iterates.denoised) ** 2).sum()
        # Without noise the data are a constraint, and have no term.
        data_term = squares / jnp.where(variance > 0, variance, jnp.inf)
        return (data_term + settings.coupling * gap / noise**2) / start.size

    def init() -> SplittingState:
        fitted = data_step(start, start, noise_levels[0])
        iterates = Iterates(start, fitted, jnp.zeros_like(start), fitted)
        return SplittingState(jnp.zeros((), int), iterates, prior)

    def step(state: SplittingState) -> tuple[SplittingState, Info]:
        # JAX clamps an index to the array, so rounds beyond the last stay at the last level.
        noise, next_noise = noise_levels[state.iteration], noise_levels[state.iteration + 1]
        learned, denoise = learn(state.prior, state.iterates, state.iteration, noise)

        def alternate(last: Iterates, level: Float[Array, ""]) -> tuple[Iterates, None]:
            denoised = denoise(last.noisy)
            if settings.least is not None:
                denoised = jnp.maximum(denoised, jnp.broadcast_to(settings.least, denoised.shape))
            guess = denoised if settings.from_denoised else last.fitted
            fitted = data_step(denoised - last.multiplier, guess, level)
            multiplier = settings.memory * last.multiplier + settings.feedback * (fitted - denoised)
            noisy = fitted + settings.momentum * (fitted - last.fitted) + multiplier
            return Iterates(denoised, fitted, multiplier, noisy), None

        # A data step prepares the denoiser's next input, so a round's last one takes the next round's level.
        upcoming = jnp.full(settings.steps, noise).at[-1].set(next_noise)
        iterates, _ = lax.scan(alternate, state.iterates, upcoming)
        # This loop selects no Gaussians, so the share of labels that changed is undefined.
        changed = jnp.full((), jnp.nan, start.dtype)
        info = Info(energy(iterates, next_noise), misfit(observed, operator, iterates.denoised), changed)
        return SplittingState(state.iteration + 1, iterates, learned), info

    return Steps(init, step, lambda state: state.iterates.denoised, settings.rounds)
