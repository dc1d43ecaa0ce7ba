"""One mixture for a whole image, from those its tiles learned."""

import numpy as np

from plejax.core import Mixture


class MixturePool:
    """Running moments of each Gaussian. The k-th Gaussian starts out the same in every tile."""

    def __init__(self) -> None:
        self._by_shape: dict[tuple[int, ...], Mixture] = {}

    def add(self, mixture: Mixture) -> None:
        """Count in one tile's Gaussians, each by its weight there. Padding is left out."""
        new = Mixture._make(
            np.asarray(field, np.float64)[np.asarray(mixture.weights) > 0] for field in mixture
        )
        if (old := self._by_shape.get(new.means.shape)) is not None:
            weights = old.weights + new.weights
            share, gap = (new.weights / weights)[:, None], new.means - old.means
            spread = ((1 - share) * gap)[:, :, None] * gap[:, None, :]
            covariances = old.covariances + share[..., None] * (new.covariances - old.covariances + spread)
            new = Mixture(old.means + share * gap, covariances, weights)
        self._by_shape[new.means.shape] = new

    def mixture(self) -> Mixture | None:
        """The pooled Gaussians in float64, of the patch size that most tiles had; None if none were added."""
        pooled = max(self._by_shape.values(), key=lambda mixture: mixture.weights.sum(), default=None)
        return pooled and pooled._replace(weights=pooled.weights / pooled.weights.sum())
