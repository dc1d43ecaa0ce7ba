"""Joining a picture's luma to its colours, which were estimated at half the resolution.

The luma of C channels is their sum over sqrt(C), so white noise has the same level in it as in each channel.
"""

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from plejax.core.filters import along_axes, dct_downscale, enlarger, smooth

# Colour is regressed on luma under a Gaussian window of this width, in pixels of the small picture.
_REGRESSION_WIDTH = 1.0
# The energy of fine colour detail is measured under a Gaussian window of this width.
_ENERGY_WIDTH = 2.5
# Such detail is kept as far as its energy exceeds this multiple of the noise's.
_NOISE_MARGIN = 1.3


def luma_of(image: Float[Array, "H W C"]) -> Float[Array, "H W 1"]:
    return image.sum(axis=-1, keepdims=True) / image.shape[-1] ** 0.5


def halved(image: Float[Array, "H W C"]) -> Float[Array, "h w C"]:
    """An orthonormal downscaling, which keeps the level of white noise and doubles the values."""
    return dct_downscale(image, tuple(side // 2 for side in image.shape[:2]))


def _chroma_of(image: Float[Array, "H W C"]) -> Float[Array, "H W C"]:
    return image - image.mean(axis=-1, keepdims=True)


def fine_colour_variance(image: Float[Array, "H W C"], small: Float[Array, "h w C"]) -> Float[Array, ""]:
    """The mean square of the chroma's DCT coefficients that `small`, the image's `halved` copy, lacks."""
    chroma, small = (_chroma_of(part - part.mean(axis=(0, 1), keepdims=True)) for part in (image, small))
    count = (chroma.size - small.size) * (1 - 1 / image.shape[-1])
    return ((chroma**2).sum() - (small**2).sum()) / count


def with_colours(
    luma: Float[Array, "H W 1"],
    small: Float[Array, "h w C"],
    noisy: Float[Array, "H W C"],
    sigma: Float[ArrayLike, ""],
) -> Float[Array, "H W C"]:
    """The picture with this `luma`, and with the colours of its `halved` copy, which is `small`.

    The colour detail that `small` cannot hold is predicted from the luma's, as by a guided filter (He et al.
    2010). What the `noisy` picture has beyond that is added through a local Wiener filter.
    """
    rows, columns = map(enlarger, small.shape[:2], luma.shape[:2])
    guide, chroma = luma_of(small), _chroma_of(small)
    guide = guide - guide.mean()
    mean_guide, mean_chroma, mean_square, mean_product = (
        smooth(part, _REGRESSION_WIDTH) for part in (guide, chroma, guide**2, guide * chroma)
    )
    slopes = (mean_product - mean_guide * mean_chroma) / (
        jnp.maximum(mean_square - mean_guide**2, 0) + sigma**2
    )

    def enlarged(image: Float[Array, "h w _"]) -> Float[Array, "H W _"]:
        return along_axes(rows, columns, image)

    def detail(image: Float[Array, "H W _"]) -> Float[Array, "H W _"]:
        return image - enlarged(halved(image))

    share = small.size / noisy.size
    predicted = enlarged(smooth(slopes, _REGRESSION_WIDTH)) / share**0.5 * detail(luma)
    rest = detail(_chroma_of(noisy)) - predicted
    noise = (1 - share) * (noisy.shape[-1] - 1) * jnp.square(sigma)
    energy = smooth((rest**2).sum(axis=-1, keepdims=True), _ENERGY_WIDTH)
    gains = 1 - _NOISE_MARGIN * noise / jnp.maximum(energy, _NOISE_MARGIN * noise)
    return luma / noisy.shape[-1] ** 0.5 + enlarged(chroma) + predicted + gains * rest
