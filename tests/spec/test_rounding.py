"""Storing values as integers."""

import numpy as np
import pytest

from plejax.spec.rounding import cast


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("source", [np.float32, np.float64])
@pytest.mark.parametrize("dtype", ["u1", "i2", "u2", "i4", "u4", "i8", "u8"])
def test_values_are_rounded_and_saturate_without_wrapping(source, dtype):
    low, middle, high = map(int, cast(np.array([-1e30, 2.6, 1e30], source), np.dtype(dtype)))
    limits = np.iinfo(dtype)
    assert (low, middle) == (limits.min, 3)
    # A float64 cannot tell the largest 2048 integers of 64 bits apart.
    assert limits.max - high <= (2047 if limits.bits == 64 else 0)
