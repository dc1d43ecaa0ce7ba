"""Storing computed values in a caller's or a file's sample type."""

import numpy as np
from jaxtyping import Num


def cast(values: Num[np.ndarray, "*shape"], dtype: np.dtype) -> Num[np.ndarray, "*shape"]:
    """Convert to `dtype`, rounding and saturating for integers."""
    if dtype.kind == "f":
        return values.astype(dtype)
    limits, wide_enough = np.iinfo(dtype), np.result_type(values, dtype, np.float32)
    # The largest 64-bit integers round up as floats, and would wrap.
    top = np.nextafter(float(limits.max), 0) if dtype.itemsize == 8 else limits.max
    return np.clip(np.rint(values, dtype=wide_enough), limits.min, top).astype(dtype)
