"""One mixture for a whole image, from those its tiles learned."""

import numpy as np

from plejax.core import Mixture


class MixturePool:
    """Running moments of each Gaussian. The k-th Gaussian starts out the same in every tile."""

    def __init__(self) -> None:
        self._mixture: Mixture | None = None

    def add(self, mixture: Mixture) -> None:
        """Count in one tile's Gaussians, each by its weight there."""
        new = Mixture._make(np.asarray(field, np.float64) for field in mixture)
        old = self._mixture
        if old is not None:
            weights = old.weights + new.weights
            share, gap = (new.weights / weights)[:, None], new.means - old.means
            spread = ((1 - share) * gap)[:, :, None] * gap[:, None, :]
            covariances = old.covariances + share[..., None] * (new.covariances - old.covariances + spread)
            new = Mixture(old.means + share * gap, covariances, weights)
        self._mixture = new

    def mixture(self) -> Mixture | None:
        """The pooled Gaussians, as float64 NumPy arrays; None if none were added."""
        pooled = self._mixture
        return pooled and pooled._replace(weights=pooled.weights / pooled.weights.sum())
