"""Merging the mixtures that an image's tiles have learned into one mixture for the whole image."""

import numpy as np

from plejax.core import Mixture


class MixturePool:
    """Accumulates the weighted mean and covariance of each Gaussian over many mixtures.

    Gaussians are matched by their index, because the k-th Gaussian starts out the same in every tile.
    Mixtures of different shapes are pooled separately.
    """

    def __init__(self) -> None:
        self._by_shape: dict[tuple[int, ...], Mixture] = {}

    def add(self, mixture: Mixture) -> None:
        """Merge in one tile's Gaussians, each by its weight. Those of weight 0 are padding, and ignored."""
        new = Mixture._make(
            np.asarray(field, np.float64)[np.asarray(mixture.weights) > 0] for field in mixture
        )
        if (old := self._by_shape.get(new.means.shape)) is not None:
            weights = old.weights + new.weights
            share, mean_difference = (new.weights / weights)[:, None], new.means - old.means
            between_means = ((1 - share) * mean_difference)[:, :, None] * mean_difference[:, None, :]
            covariances = old.covariances + share[..., None] * (
                new.covariances - old.covariances + between_means
            )
            new = Mixture(old.means + share * mean_difference, covariances, weights)
        self._by_shape[new.means.shape] = new

    def mixture(self) -> Mixture | None:
        """The pooled Gaussians in float64, of the patch size that most tiles had; None if none were added."""
        pooled = max(self._by_shape.values(), key=lambda mixture: mixture.weights.sum(), default=None)
        return pooled and pooled._replace(weights=pooled.weights / pooled.weights.sum())
