"""The exact E-step: select a Gaussian for every patch and estimate the patch with its Wiener filter."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, ArrayLike, Float, Int

from plejax.core.linalg import log_det, map_matrices, matmul
from plejax.core.mixture import Mixture
from plejax.core.patches import extract_patches, patch_grid
from plejax.core.selection import Rule, energies, penalties, select
from plejax.core.wiener import apply_filters, observation_factor, wiener_filters
from plejax.solvers.sampling import Sampling, observed_rows


class Estimates(NamedTuple):
    """The E-step's result for P patches."""

    patches: Float[Array, "*P N"]
    """f_i."""
    labels: Int[Array, "*P"]
    """k_i."""
    energies: Float[Array, "*P"]
    """The energy of the selected Gaussian."""


def e_step(
    sampling: Sampling,
    mixture: Mixture,
    sigma: Float[ArrayLike, ""],
    rule: Rule,
    centred: bool,
    max_observed: int | None,
) -> Estimates:
    """Estimate every patch, in row order.

    With `centred`, each channel's observed mean is taken off a patch before and put back after.
    """
    channels = sampling.values.shape[2]
    size = math.isqrt(mixture.means.shape[1] // channels)
    inner = size - 2 * sampling.margin
    blur = sampling.blur_matrix(size)

    def observe(corners: Int[Array, "P 2"], rows: Int[Array, " M"], used: Array) -> tuple[Array, Array]:
        values = extract_patches(sampling.values, corners, inner)[:, rows] * used[None]
        if not centred:
            return values, jnp.zeros((len(corners), 1), values.dtype)
        member = ((rows[:, None] % channels == jnp.arange(channels)[None]) & used[:, None]).astype(
            values.dtype
        )
        levels = matmul(values, member / jnp.maximum(member.sum(axis=0, keepdims=True), 1))
        return values - matmul(levels, member.T), jnp.tile(levels, (1, size * size))

    def share_filters(corners: Int[Array, "P 2"]) -> Estimates:
        rows, used = observed_rows(extract_patches(sampling.known, corners[0], inner), max_observed)
        values, levels = observe(corners, rows, used)
        filters = wiener_filters(mixture, blur[rows] * used[:, None], sigma)
        energy = energies(filters, penalties(mixture, filters.log_det, rule), values)
        labels = select(energy)
        return Estimates(apply_filters(filters, values, labels) + levels, labels, energy.min(axis=1))

    grid = patch_grid(sampling.values.shape, inner)
    if sampling.period is not None:
        return _by_phase(share_filters, grid, sampling.period)

    # Each patch has its own mask. Factoring C and solving one vector costs a third of forming a filter.
    crosses = matmul(blur, mixture.covariances)
    blurred = matmul(crosses, blur.T)
    blurred_means = matmul(mixture.means, blur.T)
    fixed_penalty = penalties(mixture, jnp.zeros_like(mixture.weights), rule)

    def factor_patch(corner: Int[Array, "2"]) -> Estimates:
        rows, used = observed_rows(extract_patches(sampling.known, corner, inner), max_observed)
        values, levels = observe(corner[None], rows, used)

        def whiten(covariance: Float[Array, "M M"], residual: Float[Array, " M"]) -> tuple[Array, Array]:
            factor = observation_factor(covariance, sigma)
            return factor, solve_triangular(factor, residual, lower=True)

        covariances = blurred[:, rows][:, :, rows] * (used[:, None] & used[None, :])[None]
        factors, white = map_matrices(whiten, covariances, values - blurred_means[:, rows] * used[None])
        energy = (white**2).sum(axis=1) + fixed_penalty
        if rule == "marginal":
            energy = energy + jnp.vectorize(log_det, signature="(m,m)->()")(factors)
        label = select(energy)
        solved = solve_triangular(factors[label], white[label], lower=True, trans="T")
        patch = mixture.means[label] + matmul(solved * used, crosses[label][rows]) + levels[0]
        return Estimates(patch, label, energy.min())

    # A row of patches at a time bounds the memory that an accelerator's batch of factors takes.
    rows = lax.map(lambda corners: map_matrices(factor_patch, corners), grid)
    return Estimates(*(field.reshape(-1, *field.shape[2:]) for field in rows))


def _by_phase(
    estimate: Callable[[Int[Array, "P 2"]], Estimates],
    grid: Int[Array, "rows columns 2"],
    period: tuple[int, int],
) -> Estimates:
    """Call `estimate` on each set of patches that meet the mask's period at the same phase."""
    height, width = grid.shape[:2]
    down, across = min(period[0], height), min(period[1], width)
    rows, columns = -(-height // down), -(-width // across)
    # Corners that pad the grid to whole periods are never first in their set, and are cropped below.
    grid = jnp.pad(grid, ((0, rows * down - height), (0, columns * across - width), (0, 0)))
    phases = grid.reshape(rows, down, columns, across, 2).transpose(1, 3, 0, 2, 4)

    def in_row_order(field: Array) -> Array:
        rest = field.shape[2:]
        field = jnp.moveaxis(field.reshape(down, across, rows, columns, *rest), (0, 1), (1, 3))
        return field.reshape(rows * down, columns * across, *rest)[:height, :width].reshape(-1, *rest)

    return Estimates(*map(in_row_order, lax.map(estimate, phases.reshape(down * across, -1, 2))))
