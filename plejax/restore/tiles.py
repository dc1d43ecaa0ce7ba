"""Restoring one tile: choosing the solvers that suit its data, and running them."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from plejax.core import Convolution, Mask, Mixture, Operator, stationary_mixture
from plejax.restore import presets
from plejax.restore.fill import smooth_fill
from plejax.restore.kernels import square_kernel
from plejax.restore.mixtures import patch_side
from plejax.restore.options import Options
from plejax.restore.patterns import most_observed, repeat_pattern
from plejax.restore.problem import Box, Problem, padding
from plejax.restore.recipes import Recipe, Stage
from plejax.restore.statistics import chroma_share, known_density
from plejax.restore.whitening import noise_model
from plejax.solvers import Solution, map_em, refine, split

# Kernels are padded to a multiple of this radius, so that most share one compilation.
_RADIUS_STEP = 16


class Restored(NamedTuple):
    """A `Solution` on the host."""

    image: Float[np.ndarray, "H W C"]
    mixture: Mixture
    labels: Int[np.ndarray, "H W"]


def fetch(solution: Solution) -> Restored:
    """Wait for a solution, and raise if it failed."""
    image, mixture, labels, ok = jax.device_get(solution)
    if not (ok and np.isfinite(image).all()):
        raise FloatingPointError(
            "the solver lost precision and gave no finite result; the image's values may span too many "
            "orders of magnitude, or sigma or data_range may be far from their scale"
        )
    return Restored(np.asarray(image), mixture, np.asarray(labels))


@dataclasses.dataclass(frozen=True)
class _Data:
    """A tile's observation, and what every recipe run on it shares."""

    values: Float[np.ndarray, "H W C"]
    known: Bool[np.ndarray, "H W C"]
    sigma: float
    chroma: float
    options: Options
    kernel: Float[np.ndarray, "h h"] | None = None
    period: tuple[int, int] | None = None

    def solve(self, recipe: Recipe, start: np.ndarray, difficulty: float, noise: float = 0.0) -> Restored:
        mixture, channels = self.options.mixture, start.shape[2]
        if mixture is None:
            directions = recipe.directions if self.options.directions is None else self.options.directions
            mixture = stationary_mixture(
                recipe.patch_size, channels, directions, chroma=self.chroma, stripes=recipe.stripes
            )
        observed = jnp.asarray(self.values * self.known, float)
        from plejax.core.operators import Weights
        operator: Operator = Mask(self.known) if self.known.dtype==bool else Weights(self.known)
        if self.kernel is not None:
            operator = operator @ Convolution(self.kernel, "wrap")
        if isinstance(recipe.solver, Stage):
            settings = recipe.solver.at(difficulty, noise)
            settings = dataclasses.replace(
                settings, stride=min(settings.stride, patch_side(mixture, channels) // 2 + 1)
            )
            solution = split(observed, operator, mixture, self.sigma, jnp.asarray(start, float), settings)
        else:
            exact = dataclasses.replace(
                recipe.solver, max_observed=most_observed(self.known, patch_side(mixture, channels))
            )
            sigma = float(np.hypot(self.sigma, presets.EXACT_SIGMA))
            solution = map_em(observed, Mask(self.known, self.period), mixture, sigma, exact)
        for stage in recipe.refinements:
            image = refine(observed, operator, self.sigma, solution.image, stage.at(difficulty, noise))
            solution = solution._replace(image=image)
        return fetch(solution)

    def fill(self, recipe: Recipe, start: np.ndarray, density: float) -> Restored:
        """Run a recipe made for noiseless masks, and trust the known pixels as far as sigma allows."""
        restored = self.solve(recipe, start, density, presets.MASK_NOISE * self.sigma)
        doubt = 1 / (1 + (self.sigma / presets.FILL_ERROR) ** 2)
        return restored._replace(image=restored.image + doubt * self.known * (self.values - restored.image))


def restore_tile(problem: Problem, box: Box, options: Options) -> Restored:
    """Solve the square `box`, which may reach beyond the image."""
    recipes = presets.recipes(options.preset, colour=problem.shape[2] > 1)
    inside = problem.clip(box)
    values, known = problem.read(inside)
    density = known_density(known)
    start = smooth_fill(values, known, presets.fill_iterations(density))
    chroma = _chroma(problem, values, known)
    pad = padding(inside, box)
    start = np.pad(start, pad, mode="symmetric")

    if problem.kernel is not None:
        # Pixels beyond the image are unknowns. So that the FFT's wrap-around is never compared with
        # data, neither is any blurred pixel that draws on something beyond the tile.
        known, radius = np.pad(known, pad), problem.radius
        interior = np.pad(np.ones((len(known) - 2 * radius,) * 2, bool), radius)[..., None]
        kernel = square_kernel(problem.kernel, max(-(-radius // _RADIUS_STEP), 1) * _RADIUS_STEP).astype(
            np.float32
        )
        sigma = max(
            problem.sigma, presets.LEAST_BLUR_SIGMA if problem.factor == 1 else presets.LEAST_ZOOM_SIGMA
        )
        data = _Data(start, known & interior, sigma, chroma, options, kernel)
        if problem.noise is not None:
            from plejax.core import noise as N
            model = noise_model(problem.noise, problem.units, problem.sigma)
            w = N.whitening(model, start, presets.PILOT_WIDTH)
            c = jnp.sqrt((w.level**2).mean(axis=(0,1),keepdims=True))
            weights = (c/w.level).min(axis=2,keepdims=True)*jnp.ones(start.shape) if presets.WMODE==2 else c/jnp.sqrt((w.level**2/c**2).mean(axis=2,keepdims=True))/c*jnp.ones(start.shape) if presets.WMODE else jnp.ones(start.shape)
            w = w._replace(level=c+0*w.level, shift=0*w.shift)
            z = np.asarray(N.whiten(w, start)); s = max(float(w.sigma), .4)
            r = _Data(z, np.asarray(data.known*weights), s, _chroma(dataclasses.replace(problem, sigma=s), z, data.known), options, kernel).solve(recipes.blur, z, s)
            return r._replace(image=np.asarray(N.unwhiten(w, start, r.image-z)))
        if problem.factor == 1:
            return data.solve(recipes.blur, start, sigma)
        return data.solve(recipes.blurred_zoom, start, sigma, presets.zoom_noise(problem.factor))

    data = _Data(start, np.pad(known, pad, mode="symmetric"), problem.sigma, chroma, options)
    if problem.pattern is not None:
        if (repeat_pattern(problem.pattern, *inside) & ~known).any():
            # Damage on top of the pattern is filled first, and then stands in for samples.
            start = np.where(data.known, start, data.fill(recipes.mask, start, density).image)
        periodic, period = repeat_pattern(problem.pattern, *box), problem.pattern.shape[:2]
        data = dataclasses.replace(data, values=start, known=periodic, period=period)
        return data.fill(recipes.periodic, start, density)

    if problem.noise is not None and known.all():
        from plejax.core import noise as N
        model = noise_model(problem.noise, problem.units, problem.sigma)
        w = N.whitening(model, start, presets.PILOT_WIDTH)
        g = presets.GAIN
        z, sigma = g*np.asarray(N.whiten(w, start)), g*float(w.sigma)
        def run(z):
            k = np.ones(z.shape, bool)
            return _Data(z, k, sigma, _chroma(dataclasses.replace(problem, sigma=sigma), z, k), options).solve(recipes.noise, z, sigma)
        r = run(z); f = r.image
        if presets.COARSE_SHARE:
            side = 96 if len(z) > 96 else 48
            f = N.merge_scales(f, run(np.asarray(N.shrink(z, side))).image, presets.COARSE_SHARE, presets.COARSE_REACH)
        f = N.unwhiten(w, start, (f - z)/g)
        if presets.FLUX_WIDTH: f = N.keep_flux(w, start, data.known, f, presets.FLUX_WIDTH)
        return r._replace(image=np.asarray(f))
    if problem.sigma and known.all():
        return data.solve(recipes.noise, start, problem.sigma)
    restored = data.fill(recipes.mask, start, density)
    if problem.sigma and known.mean() > presets.MOSTLY_KNOWN:
        return data.solve(recipes.noise, np.where(data.known, start, restored.image), problem.sigma)
    return restored


def _chroma(problem: Problem, values: Float[np.ndarray, "H W C"], known: Bool[np.ndarray, "H W C"]) -> float:
    """How much the initial mixture lets channels differ: little in photographs, freely in stains."""
    if values.shape[2] == 1:
        return 1.0
    samples = tuple(slice(np.argmax(known.any(axis=(axis, 2))), None, problem.factor) for axis in (1, 0))
    share = chroma_share(values[samples], known[samples], problem.sigma)
    return presets.USUAL_CHROMA if share is None else float(np.clip(share, presets.LEAST_CHROMA, 1))
