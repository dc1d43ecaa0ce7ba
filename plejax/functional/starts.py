"""Descriptions of the synthetic mixtures that a recipe can start from. They are hashable, for caching."""

import dataclasses

import numpy as np
from jaxtyping import Float

from plejax.core.bases import directional_bases
from plejax.core.initial import edge_covariances, position_covariances, stationary_covariances

Sides = tuple[int, ...]
Spacing = tuple[float, ...] | None

# The eigenvalues of a black-and-white edge depend a little on its angle, so they are averaged over this many
# angles, which is the paper's number of directions.
_EIGENVALUE_ANGLES = 18


@dataclasses.dataclass(frozen=True)
class Stationary:
    """The covariances of oriented stationary fields, as in `core.stationary_mixture`."""

    stripes: tuple[float, ...] = ()
    """The frequencies of band-pass fields, in cycles per pixel."""

    def covariances(self, patch: Sides, directions: int, spacing: Spacing) -> Float[np.ndarray, "K n n"]:
        return stationary_covariances(patch, directions, self.stripes, spacing)


@dataclasses.dataclass(frozen=True)
class Edges:
    """The PCA bases of synthetic edges, and the DCT. The defaults give the paper's initialisation."""

    softness: float = 0.0
    """The edge's profile is tanh(distance / softness), in pixels; 0 is a black-and-white step."""
    power_law: bool = False
    """Whether the eigenvalues are `core.initial_eigenvalues` instead of the black-and-white edge's own."""
    gain: float = 1.0
    """A factor on the covariances. Where noise hides the signal, the paper's M-step can only narrow a
    Gaussian, so it helps to start wide."""
    floor: float = 0.0
    """When deblurring, this many times sigma^2 is added to the covariances' diagonal, also to start wide."""

    def covariances(self, patch: Sides, directions: int, spacing: Spacing) -> Float[np.ndarray, "K n n"]:
        return self.gain * edge_covariances(patch[0], directions, self.softness, self.eigenvalues(patch[0]))

    def eigenvalues(self, side: int) -> Float[np.ndarray, " n"] | None:
        """The eigenvalues that all the bases share, or None for the power law."""
        return None if self.power_law else directional_bases(side, _EIGENVALUE_ANGLES, 0.0)[1].mean(axis=0)


@dataclasses.dataclass(frozen=True)
class Positions:
    """The second layer of the paper's deblurring: each edge of the first layer, at 12 positions."""

    edges: Edges

    def covariances(self, patch: Sides, directions: int, spacing: Spacing) -> Float[np.ndarray, "K n n"]:
        eigenvalues = self.edges.eigenvalues(patch[0])
        return self.edges.gain * position_covariances(patch[0], directions, eigenvalues=eigenvalues)


Start = Stationary | Edges | Positions
